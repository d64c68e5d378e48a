//! The report's plots, as inline SVG.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::overview::Shares;
use crate::{Results, TestResults, printable};

const WIDTH: u32 = 520;
const LABEL_WIDTH: u32 = 110;
const LEGEND_LINE: u32 = 16;
const PLOTTED_FAMILIES: usize = 14;
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
];

type Drawn = Result<(), Box<dyn Error>>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

pub fn css_colour(chip: usize) -> String {
    let RGBColor(red, green, blue) = COLOURS[chip % COLOURS.len()];
    format!("rgb({red} {green} {blue})")
}

/// A plot with a row for each label, in which each chip has a lane.
struct Plot<'a> {
    results: &'a Results,
    /// The chips that have something to show.
    chips: Vec<usize>,
    labels: Vec<&'a str>,
    axis: Range<f64>,
    axis_title: &'a str,
    tick: fn(&f64) -> String,
    ticks: usize,
}

impl Plot<'_> {
    /// Where a chip's lane lies in a row. Rows count down from 0.
    fn lane(&self, row: usize, lane: usize) -> Range<f64> {
        let edge = |lane: usize| -(row as f64) - 0.15 - 0.7 * lane as f64 / self.chips.len() as f64;
        edge(lane + 1)..edge(lane)
    }

    fn draw(&self, marks: impl Fn(&mut Chart) -> Drawn) -> Option<String> {
        let legend_height = LEGEND_LINE * (self.chips.len() as u32).div_ceil(2) + 4;
        let row_height = (8 * self.chips.len() as u32 + 8).max(20);
        let height = legend_height + row_height * self.labels.len() as u32 + 48;
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        self.draw_on(&area, legend_height, marks).ok()?;
        drop(area);
        Some(svg).filter(|_| !self.labels.is_empty())
    }

    fn draw_on(
        &self,
        area: &DrawingArea<SVGBackend, Shift>,
        top: u32,
        marks: impl Fn(&mut Chart) -> Drawn,
    ) -> Drawn {
        let font = TextStyle::from(("sans-serif", 15));
        let rows = self.labels.len().max(1) as f64;
        let mut chart = ChartBuilder::on(area)
            .margin_top(top)
            .margin_left(LABEL_WIDTH)
            .margin_right(24)
            .x_label_area_size(44)
            .build_cartesian_2d(self.axis.clone(), -rows..0.0)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .label_style(font.clone())
            .x_labels(self.ticks)
            .x_label_formatter(&self.tick)
            .x_desc(self.axis_title)
            .draw()?;
        for (row, label) in self.labels.iter().enumerate() {
            let top = -(row as f64);
            let band = [(self.axis.start, top), (self.axis.end, top - 1.0)];
            chart.draw_series(
                (row % 2 == 0).then(|| Rectangle::new(band, BLACK.mix(0.04).filled())),
            )?;
            let (x, y) = chart.backend_coord(&(self.axis.start, top - 0.5));
            area.draw_text(
                &shorten(label, 15),
                &font.pos(Pos::new(HPos::Right, VPos::Center)),
                (x - 6, y),
            )?;
        }
        for (lane, &chip) in self.chips.iter().enumerate() {
            let (x, y) = (20 + 250 * (lane as i32 % 2), 8 + LEGEND_LINE as i32 * (lane as i32 / 2));
            area.draw(&Circle::new((x, y), 4, COLOURS[chip].filled()))?;
            // Only the name is shortened, never the mark of a simulated device.
            let chip = &self.results.chips[chip];
            let name =
                chip.to_string().replacen(&chip.device.name, &shorten(&chip.device.name, 26), 1);
            area.draw_text(&name, &font.pos(Pos::new(HPos::Left, VPos::Center)), (x + 9, y))?;
        }
        marks(&mut chart)?;
        Ok(area.present()?)
    }
}

fn shorten(text: &str, longest: usize) -> String {
    let text = printable(text);
    if text.chars().count() > longest {
        format!("{text:.0$}…", longest - 1)
    } else {
        text.into_owned()
    }
}

/// The rates of weak outcomes by family, on a logarithmic axis.
pub fn rates(results: &Results, families: &[(&str, Vec<&TestResults>)]) -> Option<String> {
    // Dots that would cover each other are drawn once.
    const STEPS_A_DECADE: f64 = 20.0;
    let dots = |tests: &[&TestResults]| -> BTreeSet<(usize, i32)> {
        let cells =
            tests.iter().flat_map(|test| &test.cells).filter(|cell| cell.chip < COLOURS.len());
        let rates = cells
            .filter_map(|cell| Some((cell.chip, cell.counts.rate().filter(|&rate| rate > 0.0)?)));
        rates.map(|(chip, rate)| (chip, (rate.log10() * STEPS_A_DECADE).round() as i32)).collect()
    };
    let rows = families.iter().map(|(family, tests)| (*family, dots(tests)));
    let (labels, rows): (Vec<_>, Vec<_>) =
        rows.filter(|(_, dots)| !dots.is_empty()).take(PLOTTED_FAMILIES).unzip();
    let lowest = rows.iter().flatten().map(|&(_, step)| step).min()?;
    let decades = (1.0 - f64::from(lowest) / STEPS_A_DECADE).floor().max(2.0);
    let plot = Plot {
        results,
        chips: Vec::from_iter(BTreeSet::from_iter(rows.iter().flatten().map(|&(chip, _)| chip))),
        labels,
        axis: -decades..0.0,
        axis_title: "weak outcomes per run",
        tick: |&exponent| if exponent > -0.5 { "1".to_owned() } else { format!("1e{exponent:.0}") },
        ticks: (decades as usize + 1).min(11),
    };
    plot.draw(|chart| {
        for (row, dots) in rows.iter().enumerate() {
            chart.draw_series(dots.iter().map(|&(chip, step)| {
                let lane = plot.lane(row, plot.chips.partition_point(|&other| other < chip));
                let centre = (f64::from(step) / STEPS_A_DECADE, lane.start.midpoint(lane.end));
                Circle::new(centre, 3, COLOURS[chip].mix(0.75).filled())
            }))?;
        }
        Ok(())
    })
}

/// For each combination of incantations, the share of the tests run with it that were weak.
pub fn incantations(results: &Results, shares: &BTreeMap<String, Shares>) -> Option<String> {
    let chips = 0..results.chips.len().min(COLOURS.len());
    let plot = Plot {
        results,
        chips: chips.filter(|&chip| shares.values().any(|shares| shares[chip].1 > 0)).collect(),
        labels: shares.keys().map(String::as_str).collect(),
        axis: 0.0..100.0,
        axis_title: "tests that were weak, of those run with these incantations",
        tick: |percent| format!("{percent:.0}%"),
        ticks: 6,
    };
    plot.draw(|chart| {
        for (row, shares) in shares.values().enumerate() {
            for (lane, &chip) in
                plot.chips.iter().enumerate().filter(|(_, chip)| shares[**chip].1 > 0)
            {
                let ((weak, ran), lane) = (shares[chip], plot.lane(row, lane));
                // A sliver tells a zero from a combination that this chip did not try.
                let percent = (100.0 * weak as f64 / ran as f64).max(0.4);
                let bar = Rectangle::new(
                    [(0.0, lane.start), (percent, lane.end)],
                    COLOURS[chip].filled(),
                );
                chart.draw_series([bar])?;
            }
        }
        Ok(())
    })
}
