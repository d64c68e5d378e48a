//! Gives every thread of a launch its role and its instance.
//!
//! A *team* is one launched cluster for each cluster of the test. Within a team, a *row* is one
//! warp for each of the test's warps, and a *column* of a row is one lane for each of its threads:
//! one instance. Randomisation permutes each level on its own, so it keeps the scope tree.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::shape::{ClusterRole, Shape, WARP};
use crate::Random;
use crate::stress::{Incantation, Parameter, Setting};

pub const SEAT_BYTES: usize = 16;
/// Roles that are no thread of the test.
pub const STRESSOR: u32 = 0x100;
const IDLE: u32 = 0x101;
/// The stressed lines are drawn from this many.
pub const SCRATCH_LINES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    /// A thread of the test, [`STRESSOR`] or [`IDLE`].
    pub role: u32,
    /// The instance's number, which places its global cells.
    pub instance: u32,
    /// Places its shared cells, within the CTA.
    pub slot: u32,
    /// The word of the scratch region that it stresses.
    pub word: u32,
}

#[derive(Debug)]
pub struct Seating {
    /// One for each thread of the grid.
    pub seats: Vec<Seat>,
    pub instances: usize,
}

struct Usher<'a> {
    shape: &'a Shape,
    setting: &'a Setting,
    random: &'a mut Random,
    rows: usize,
    columns: usize,
    /// Instances from this number on stay empty.
    limit: usize,
    /// For each team, whether its instances' global cells share banks.
    conflicting: Vec<bool>,
    seats: Vec<Seat>,
}

impl Seating {
    /// As many instances as fill the device, but no more than `wanted`, which is at least 1.
    pub fn new(
        shape: &Shape,
        setting: &Setting,
        multiprocessors: usize,
        wanted: u64,
        random: &mut Random,
    ) -> Seating {
        let conflicts = setting.is_on(Incantation::BankConflicts);
        let (rows, widest) = (shape.block / WARP / shape.warps, WARP / shape.lanes);
        let columns = if conflicts { widest } else { widest.min(setting.size(Parameter::Lanes)) };
        let share = setting.size(Parameter::TestingPercent);
        let room = multiprocessors * setting.size(Parameter::Occupancy) / shape.cluster_size;
        let mut teams = (room * share / 100 / shape.clusters.len()).max(1);
        if setting.is_on(Incantation::Randomisation) {
            teams = random.random_range(teams - teams / 4..=teams);
        }
        let limit = wanted.min((teams * rows * columns) as u64) as usize;
        let teams = limit.div_ceil(rows * columns);
        let clusters = teams * shape.clusters.len() * 100 / share;

        let conflicting = (0..teams).map(|_| conflicts && random.random()).collect();
        let seats = bystanders(clusters * shape.cluster_size * shape.block, setting, random);
        let mut usher = Usher { shape, setting, random, rows, columns, limit, conflicting, seats };
        let places = usher.order(clusters);
        for (index, role) in shape.clusters.iter().enumerate() {
            let all_rows = usher.order(teams * rows);
            for (team, rows) in all_rows.chunks(rows).enumerate() {
                usher.seat_cluster(places[team * shape.clusters.len() + index], role, rows);
            }
        }
        Seating { seats: usher.seats, instances: limit }
    }
}

/// Threads without a part in the test, spread evenly over the stressed lines.
fn bystanders(count: usize, setting: &Setting, random: &mut Random) -> Vec<Seat> {
    let role = if setting.is_on(Incantation::MemoryStress) { STRESSOR } else { IDLE };
    let line_words = setting.size(Parameter::LineWords);
    let mut lines: Vec<usize> = (0..SCRATCH_LINES).collect();
    let (lines, _) = lines.partial_shuffle(random, setting.size(Parameter::StressLines));
    let word = |line: &usize| (line * line_words + random.random_range(0..line_words)) as u32;
    let words: Vec<u32> = lines.iter().map(word).collect();
    let seat = |thread: usize| Seat {
        role,
        instance: 0,
        slot: 0,
        word: words[thread / WARP % words.len()],
    };
    (0..count).map(seat).collect()
}

impl Usher<'_> {
    fn order(&mut self, count: usize) -> Vec<usize> {
        let mut order: Vec<usize> = (0..count).collect();
        if self.setting.is_on(Incantation::Randomisation) {
            order.shuffle(self.random);
        }
        order
    }

    /// Numbers a team's instances. Counting down the columns makes a warp's lanes share banks.
    fn number(&self, row: usize, column: usize, conflicting: bool) -> usize {
        if conflicting { column * self.rows + row } else { row * self.columns + column }
    }

    /// Fills launched cluster `place` with the part `role` of `rows`, which are of any teams.
    fn seat_cluster(&mut self, place: usize, role: &ClusterRole, rows: &[usize]) {
        let Shape { cluster_size, warps, lanes, block, .. } = *self.shape;
        for (cta, cta_role) in self.order(cluster_size).into_iter().zip(role) {
            let first_seat = (place * cluster_size + cta) * block;
            let warp_order = self.order(block / WARP);
            let conflicting =
                self.setting.is_on(Incantation::BankConflicts) && self.random.random();
            for (position, &row) in rows.iter().enumerate() {
                let (team, row) = (row / self.rows, row % self.rows);
                for (&warp, warp_role) in warp_order[position * warps..].iter().zip(cta_role) {
                    let lane_order = self.order(WARP);
                    for column in 0..self.columns {
                        let in_team = self.number(row, column, self.conflicting[team]);
                        let instance = team * self.rows * self.columns + in_team;
                        let slot = self.number(position, column, conflicting) as u32;
                        let threads = lane_order[column * lanes..].iter().zip(warp_role);
                        for (&lane, &thread) in threads.filter(|_| instance < self.limit) {
                            let seat = &mut self.seats[first_seat + warp * WARP + lane];
                            (seat.role, seat.instance, seat.slot) =
                                (thread as u32, instance as u32, slot);
                        }
                    }
                    self.quieten(first_seat + warp * WARP);
                }
            }
        }
    }

    /// Stress in a testing warp would run before the test rather than beside it.
    fn quieten(&mut self, first_seat: usize) {
        let warp = &mut self.seats[first_seat..first_seat + WARP];
        warp.iter_mut().filter(|seat| seat.role == STRESSOR).for_each(|seat| seat.role = IDLE);
    }
}
