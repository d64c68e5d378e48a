//! The graph as DOT or SVG.

use std::fmt::Write;

use crate::graph::{Control, Fate, Graph};

/// Beyond this, a picture is of no use.
pub const MAX_DRAWN_NODES: usize = 2000;
const ROW_HEIGHT: f64 = 110.0;
const COLUMN_WIDTH: f64 = 230.0;
const RADIUS: f64 = 16.0;

struct Node {
    /// Its row in the program's matrix.
    number: String,
    depth: usize,
    colour: &'static str,
}

/// A zero line is green if the program has ended there, and red otherwise. A race is orange.
pub struct Drawing {
    nodes: Vec<Node>,
    edges: Vec<(usize, usize, String)>,
}

fn escape_xml(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ")
}

impl Drawing {
    pub(crate) fn new(graph: &mut Graph<Control>) -> Option<Drawing> {
        if graph.len() > MAX_DRAWN_NODES || !graph.is_complete() {
            return None;
        }
        let network = graph.network;
        let node = |node: usize| {
            let index = graph.index(node);
            let blocked = (0..network.runners.len())
                .any(|runner| network.attempts(runner, index).next().is_some());
            let colour = match graph.fates[node] {
                Fate::Still if blocked && !network.has_ended(index) => "salmon",
                Fate::Still => "palegreen",
                _ if graph.races.values().any(|race| race.node == node) => "orange",
                _ => "white",
            };
            Node { number: network.radix.number(index).to_string(), depth: 0, colour }
        };
        let mut drawing =
            Drawing { nodes: (0..graph.len()).map(node).collect(), edges: Vec::new() };
        for from in 0..graph.len() {
            for (label, to) in graph.edges_of(from) {
                if to > from && drawing.nodes[to].depth == 0 {
                    drawing.nodes[to].depth = drawing.nodes[from].depth + 1;
                }
                let event = network.event(label);
                drawing.edges.push((
                    from,
                    to,
                    format!("{}:{} {}", event.thread, event.location.line, event.action),
                ));
            }
        }
        Some(drawing)
    }

    pub fn dot(&self) -> String {
        let mut out = "digraph cpg {\n  node [style=filled];\n".to_owned();
        for (id, Node { number, colour, .. }) in self.nodes.iter().enumerate() {
            let _ = writeln!(out, "  n{id} [label=\"{number}\", fillcolor={colour}];");
        }
        for (from, to, text) in &self.edges {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
            let _ = writeln!(out, "  n{from} -> n{to} [label=\"{text}\"];");
        }
        out + "}\n"
    }

    /// Each node lies as far down as it is from the entry. Edges that lead back are dashed.
    pub fn svg(&self) -> String {
        let mut widths = vec![0; self.nodes.last().map_or(0, |node| node.depth) + 1];
        let mut place = |node: &Node| {
            widths[node.depth] += 1;
            widths[node.depth] - 1
        };
        let columns = Vec::from_iter(self.nodes.iter().map(&mut place));
        let width = f64::from(widths.iter().max().unwrap_or(&0) + 1) * COLUMN_WIDTH;
        let height = widths.len() as f64 * ROW_HEIGHT;
        let centre = |node: usize| {
            let depth = self.nodes[node].depth;
            let offset = f64::from(columns[node]) - f64::from(widths[depth] - 1) / 2.0;
            (width / 2.0 + offset * COLUMN_WIDTH, (depth as f64 + 0.5) * ROW_HEIGHT)
        };
        let mut out = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-family=\"sans-serif\" \
             font-size=\"11\" text-anchor=\"middle\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
             <marker id=\"tip\" viewBox=\"0 0 8 8\" refX=\"8\" refY=\"4\" markerWidth=\"8\" markerHeight=\"8\" \
             orient=\"auto\"><path d=\"M0 0L8 4L0 8z\" fill=\"grey\"/></marker>\n"
        );
        for (position, (from, to, text)) in self.edges.iter().enumerate() {
            let ((x0, y0), (x1, y1)) = (centre(*from), centre(*to));
            let (bend, dashes) =
                if y1 > y0 { (0.0, "none") } else { (COLUMN_WIDTH.copysign(x0 - x1) / 2.0, "4") };
            let (y0, y1) =
                if y1 > y0 { (y0 + RADIUS, y1 - RADIUS) } else { (y0 - RADIUS, y1 + RADIUS) };
            let (x, y) = ((x0 + x1) / 2.0 + bend, (y0 + y1) / 2.0);
            let _ = writeln!(
                out,
                "<path d=\"M{x0} {y0}Q{x} {y} {x1} {y1}\" fill=\"none\" stroke=\"grey\" stroke-dasharray=\"{dashes}\" \
                 marker-end=\"url(#tip)\"/><text x=\"{}\" y=\"{}\">{}</text>",
                x - bend / 2.0,
                y + 12.0 * (position % 3) as f64 - 8.0,
                escape_xml(text),
            );
        }
        for (id, Node { number, colour, .. }) in self.nodes.iter().enumerate() {
            let ((x, y), across) = (centre(id), RADIUS.max(4.0 * number.len() as f64));
            let _ = writeln!(
                out,
                "<ellipse cx=\"{x}\" cy=\"{y}\" rx=\"{across}\" ry=\"{RADIUS}\" fill=\"{colour}\" stroke=\"black\"/>\
                 <text x=\"{x}\" y=\"{}\">{number}</text>",
                y + 4.0,
            );
        }
        out + "</svg>\n"
    }
}
