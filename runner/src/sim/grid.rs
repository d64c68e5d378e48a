//! Schedules the CTAs and warps of one launch, at random.

use rand::{Rng, RngExt};

use super::memory::{GARBAGE, Memory};
use super::ordering::Claims;
use super::program::Program;
use super::warp::{LANES, Mask, Warp};
use super::{Fault, Issued, MULTIPROCESSORS, Trap};
use crate::Random;

/// Further CTAs start only as others end, so nothing may wait for them without a bound.
const RESIDENT_THREADS: usize = MULTIPROCESSORS * 1024;
/// The mean number of turns between the starts of two clusters.
const START_INTERVAL: u32 = 128;
/// The most instructions that a warp issues in one turn.
const BURST: usize = 8;

/// What all warps of a launch have in common.
pub struct Shared<'a> {
    pub program: &'a Program,
    pub arguments: &'a [u64],
    pub ctas: u32,
    pub block: u32,
    pub memory: &'a mut Memory,
    pub random: &'a mut Random,
    pub fault: Option<Fault>,
    pub trace: Option<&'a mut Vec<Issued>>,
    /// Operations in all queues.
    pub in_flight: usize,
    /// Turns so far.
    pub time: u64,
}

struct Cta {
    warps: Vec<Warp>,
    shared: Vec<u8>,
}

impl Cta {
    fn new(index: u32, grid: &Shared) -> Cta {
        let warp = |first: u32| {
            Warp::new(index, first, (grid.block - first).min(LANES as u32), grid.program.registers)
        };
        let warps = (0..grid.block).step_by(LANES).map(warp).collect();
        Cta { warps, shared: vec![GARBAGE; grid.program.shared_bytes] }
    }

    /// A barrier opens when every thread that has not exited waits at it.
    fn open_barrier(&mut self) -> Result<(), Trap> {
        if self.warps.iter().any(Warp::is_running) {
            return Ok(());
        }
        let barriers = || self.warps.iter().flat_map(Warp::barriers);
        match (barriers().min(), barriers().max()) {
            (Some(first), Some(last)) if first != last => {
                Err(Trap::BarrierHang { cta: self.warps[0].cta, barriers: [first, last] })
            }
            _ => {
                self.warps.iter_mut().for_each(Warp::release);
                Ok(())
            }
        }
    }
}

impl Shared<'_> {
    /// The lanes that memory answers this turn: half of them, and fewer when it is congested.
    fn served(&mut self, warps: usize) -> Mask {
        let halvings = 1 + (2 * self.in_flight / (warps * LANES)).min(2);
        (0..halvings).fold(Mask::MAX, |lanes, _| lanes & self.random.next_u32())
    }

    /// Runs the launch to its end, unless that takes more than `most_turns`.
    pub fn run(&mut self, most_turns: u64) -> Result<(), Trap> {
        let cluster_size = self.program.cluster_size as usize;
        let warps_each = (self.block as usize).div_ceil(LANES);
        let room = (RESIDENT_THREADS / self.block as usize).max(cluster_size);
        let mut ctas: Vec<Cta> = Vec::new();
        let mut claims: Vec<Claims> = Vec::new();
        let mut live: Vec<(usize, usize)> = Vec::new();
        let mut resident = 0;
        while ctas.len() < self.ctas as usize || !live.is_empty() {
            self.time += 1;
            if self.time > most_turns {
                return Err(Trap::Endless(most_turns));
            }
            if ctas.len() < self.ctas as usize
                && resident + cluster_size <= room
                && (live.is_empty() || self.random.random_ratio(1, START_INTERVAL))
            {
                for index in ctas.len()..ctas.len() + cluster_size {
                    ctas.push(Cta::new(index as u32, self));
                    live.extend((0..warps_each).map(|warp| (index, warp)));
                }
                claims.push(Claims::default());
                resident += cluster_size;
            }
            let choice = self.random.random_range(0..live.len());
            let (index, warp) = live[choice];
            let cta = &mut ctas[index];
            let (served, was_running) = (self.served(live.len()), cta.warps[warp].is_running());
            cta.warps[warp].serve(served, self, &mut cta.shared, &mut claims[index / cluster_size]);
            for _ in 0..BURST {
                if !cta.warps[warp].issue(self, &mut cta.shared)? {
                    break;
                }
            }
            if was_running && !cta.warps[warp].is_running() {
                cta.open_barrier()?;
            }
            if cta.warps[warp].is_done() {
                live.swap_remove(choice);
                if cta.warps.iter().all(Warp::is_done) {
                    cta.warps = Vec::new();
                    resident -= 1;
                }
            }
        }
        Ok(())
    }
}
