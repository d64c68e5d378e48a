//! The lock graph as data, DOT and SVG.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use warplab_program::components;

use crate::Frame;
use crate::alarms::{acquired, frames};
use crate::cycles::Search;
use crate::explore::{Held, Wanted};
use crate::graph::{Graph, Resource};

const ALARM_COLOUR: &str = "#c0392b";
const PLAIN_COLOUR: &str = "#555555";

#[derive(Clone, Debug, Default)]
pub struct LockGraph {
    pub locks: Vec<String>,
    pub orders: Vec<LockOrder>,
}

/// Some thread may wait for the lock of index `to` while it holds `from`.
#[derive(Clone, Debug)]
pub struct LockOrder {
    pub from: usize,
    pub to: usize,
    /// One place where it does.
    pub at: Option<Frame>,
    pub in_alarm: bool,
}

pub(crate) fn lock_graph(graph: &Graph, search: &Search) -> LockGraph {
    let summaries = &graph.exploration.summaries;
    let locks = Vec::from_iter(acquired(graph));

    let mut orders = Vec::new();
    for (from, &lock) in locks.iter().enumerate() {
        let holds =
            |held: &[Held]| held.iter().any(|held| graph.locks.sets[held.set].contains(&lock));
        let entered = summaries.iter().flat_map(|it| &it.calls).filter(|call| holds(&call.kept));
        let inside = graph.exploration.reached(entered.map(|call| call.callee));
        let mut places = BTreeMap::new();
        for (summary, inside) in summaries.iter().zip(inside) {
            for wait in summary.waits.iter().filter(|wait| inside || holds(&wait.held)) {
                let Wanted::Lock { set, .. } = wait.wanted else { continue };
                for to in graph.locks.aliases_of(set).filter_map(|it| locks.binary_search(&it).ok())
                {
                    places.entry(to).or_insert((summary.instance, wait.edge));
                }
            }
        }
        orders.extend(places.into_iter().map(|(to, place)| LockOrder {
            from,
            to,
            at: frames(graph, &[place]).pop(),
            in_alarm: search.pairs.contains(&(Resource::Lock(lock), Resource::Lock(locks[to]))),
        }));
    }
    LockGraph { locks: locks.into_iter().map(|lock| graph.locks.name(lock)).collect(), orders }
}

impl LockOrder {
    fn label(&self) -> String {
        self.at.as_ref().map(|at| format!("{}:{}", at.file, at.line)).unwrap_or_default()
    }

    fn colour(&self) -> &'static str {
        if self.in_alarm { ALARM_COLOUR } else { PLAIN_COLOUR }
    }
}

fn dot_text(text: &str) -> String {
    text.replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('&', "&amp;")
        .replace(char::is_control, " ")
}

fn xml_text(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ")
}

type Point = (f64, f64);

impl LockGraph {
    const MARGIN: f64 = 40.0;
    const CHARACTER_WIDTH: f64 = 8.0;
    const BOX_HEIGHT: f64 = 26.0;
    const ROW_HEIGHT: f64 = 110.0;

    pub fn dot(&self) -> String {
        let node = |(index, name): (usize, &String)| {
            format!("  {index} [label=\"{}\"];\n", dot_text(name))
        };
        let edge = |order: &LockOrder| {
            let (LockOrder { from, to, .. }, label) = (order, dot_text(&order.label()));
            format!("  {from} -> {to} [label=\"{label}\", color=\"{}\"];\n", order.colour())
        };
        let body: String =
            self.locks.iter().enumerate().map(node).chain(self.orders.iter().map(edge)).collect();
        format!("digraph locks {{\n  node [shape=box];\n{body}}}\n")
    }

    fn width(&self, lock: usize) -> f64 {
        (self.locks[lock].chars().count() + 2) as f64 * LockGraph::CHARACTER_WIDTH
    }

    /// The centre of each lock. Edges point down, except those that close a cycle.
    fn layout(&self) -> Vec<Point> {
        let component =
            components(self.locks.len(), self.orders.iter().map(|order| (order.from, order.to)));
        let rank = |lock: usize| (std::cmp::Reverse(component[lock]), lock);
        let mut downward: Vec<&LockOrder> =
            self.orders.iter().filter(|it| rank(it.from) < rank(it.to)).collect();
        downward.sort_by_key(|order| rank(order.from));
        let mut rows = vec![0; self.locks.len()];
        downward
            .into_iter()
            .for_each(|order| rows[order.to] = rows[order.to].max(rows[order.from] + 1));
        // Alternate rows are indented, so that long edges pass fewer boxes.
        let mut ends: Vec<f64> =
            (0..rows.len()).map(|row| LockGraph::MARGIN * (2 + row % 2 * 3) as f64).collect();
        let place = |(lock, &row): (usize, &usize)| {
            ends[row] += self.width(lock) + 2.0 * LockGraph::MARGIN;
            let x = ends[row] - 2.0 * LockGraph::MARGIN - self.width(lock) / 2.0;
            (x, 1.5 * LockGraph::MARGIN + row as f64 * LockGraph::ROW_HEIGHT)
        };
        rows.iter().enumerate().map(place).collect()
    }

    fn arrow(&self, order: &LockOrder, centres: &[Point]) -> String {
        let ((x1, y1), (x2, y2)) = (centres[order.from], centres[order.to]);
        let half = LockGraph::BOX_HEIGHT / 2.0;
        let (path, (x, y)) = if order.from == order.to {
            let y = y1 - half;
            (format!("M{} {y}c-20 -35 40 -35 20 0", x1 - 10.0), (x1, y - 30.0))
        } else {
            // Each edge bends to its own right, so that opposite edges stay apart.
            let angle = (y2 - y1).atan2(x2 - x1) + TAU / 4.0;
            let bend = 0.25 * (x2 - x1).hypot(y2 - y1);
            let (dx, dy) = (bend.min(100.0) * angle.cos(), bend.min(100.0) * angle.sin());
            let (x, y, rim) = ((x1 + x2) / 2.0 + dx, (y1 + y2) / 2.0 + dy, half.copysign(y2 - y1));
            let (from, to) = ((x1 + dx / 4.0, y1 + rim), (x2 + dx / 4.0, y2 - rim));
            let path =
                format!("M{:.0} {:.0}Q{x:.0} {y:.0} {:.0} {:.0}", from.0, from.1, to.0, to.1);
            (path, (x - dx / 2.0, y - dy / 2.0 + rim / 2.0))
        };
        let (colour, label) = (order.colour(), xml_text(&order.label()));
        let short = label.rsplit('/').next().unwrap_or_default();
        format!(
            "<path d=\"{path}\" fill=\"none\" stroke=\"{colour}\" marker-end=\"url({colour})\"><title>{label}</title></path>\n\
             <text x=\"{x:.0}\" y=\"{y:.0}\" font-size=\"10\" fill=\"{colour}\" stroke=\"white\" paint-order=\"stroke\" stroke-width=\"3\">{short}</text>\n"
        )
    }

    pub fn svg(&self) -> String {
        let centres = self.layout();
        let right = centres.iter().enumerate().map(|(lock, (x, _))| x + self.width(lock) / 2.0);
        let width = right.fold(0.0, f64::max) + 3.0 * LockGraph::MARGIN;
        let height = centres.iter().map(|centre| centre.1).fold(0.0, f64::max) + LockGraph::MARGIN;
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-family=\"monospace\" \
             font-size=\"13\" text-anchor=\"middle\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n"
        );
        for colour in [ALARM_COLOUR, PLAIN_COLOUR] {
            svg += &format!(
                "<marker id=\"{}\" markerWidth=\"9\" markerHeight=\"8\" refX=\"9\" refY=\"4\" orient=\"auto\">\
                 <path d=\"M0 0L9 4L0 8z\" fill=\"{colour}\"/></marker>\n",
                &colour[1..]
            );
        }
        svg.extend(self.orders.iter().map(|order| self.arrow(order, &centres)));
        for (lock, &(x, y)) in centres.iter().enumerate() {
            let (width, height) = (self.width(lock), LockGraph::BOX_HEIGHT);
            svg += &format!(
                "<rect x=\"{}\" y=\"{}\" width=\"{width}\" height=\"{height}\" rx=\"4\" fill=\"#f4f4f4\" stroke=\"{PLAIN_COLOUR}\"/>\n\
                 <text x=\"{x}\" y=\"{}\">{}</text>\n",
                x - width / 2.0,
                y - height / 2.0,
                y + 4.0,
                xml_text(&self.locks[lock])
            );
        }
        svg + "</svg>\n"
    }
}
