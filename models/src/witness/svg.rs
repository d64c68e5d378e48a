//! A witness as SVG: a column for each thread, under a row of initial writes.

use std::fmt::{self, Display, Formatter};

use super::{Edge, Witness, letter};

const MARGIN: f64 = 24.0;
const CHARACTER: f64 = 7.3;
const BOX_HEIGHT: f64 = 38.0;
const ROW: f64 = 84.0;
const GAP: f64 = 110.0;
const TITLE_LINE: f64 = 18.0;
const HIGHLIGHT: &str = "#d40000";

/// Colours that stay apart for colour-blind readers.
const COLOURS: [(&str, &str); 5] =
    [("rf", "#007a5a"), ("co", "#0060b0"), ("fr", "#b06a00"), ("po", "#777777"), ("", "#a04890")];

type Point = (f64, f64);

fn escaped(text: &str) -> impl Display {
    fmt::from_fn(move |f| {
        text.chars().try_for_each(|c| match c {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => f.write_str(" "),
            _ => write!(f, "{c}"),
        })
    })
}

fn wrapped(text: &str, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < columns => {
                *line += &format!(" {word}")
            }
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

struct Drawing<'a> {
    witness: &'a Witness,
    heading: Vec<String>,
    centres: Vec<Point>,
    box_width: f64,
    /// Of the first row of the threads.
    top: f64,
    size: Point,
}

impl Witness {
    /// A complete SVG document, which can also stand inside HTML.
    pub fn svg(&self) -> String {
        Drawing::new(self).to_string()
    }
}

impl<'a> Drawing<'a> {
    fn new(witness: &'a Witness) -> Drawing<'a> {
        let texts = witness.events.iter().flat_map(|event| [&event.label, &event.note]);
        let longest =
            texts.chain(&witness.threads).map(|text| text.chars().count()).max().unwrap_or(0);
        let box_width = (longest + 6) as f64 * CHARACTER;
        let initial = witness.of_thread(None).count();
        let columns = witness.threads.len().max(2);
        let width = columns as f64 * (box_width + GAP) + 2.0 * MARGIN;
        let fitting = ((width - 2.0 * MARGIN) / CHARACTER) as usize;
        let heading =
            [wrapped(&witness.title, fitting), wrapped(&witness.chain(), fitting)].concat();
        let first = MARGIN + heading.len() as f64 * TITLE_LINE + BOX_HEIGHT;
        let top = first + initial.div_ceil(columns) as f64 * ROW + TITLE_LINE;
        let mut drawing = Drawing {
            witness,
            heading,
            centres: vec![(0.0, 0.0); witness.events.len()],
            box_width,
            top,
            size: (width, top),
        };
        for (place, (event, _)) in witness.of_thread(None).enumerate() {
            drawing.centres[event] =
                (drawing.column(place % columns), first + (place / columns) as f64 * ROW);
        }
        for thread in 0..witness.threads.len() {
            for (row, (event, _)) in witness.of_thread(Some(thread)).enumerate() {
                drawing.centres[event] = (drawing.column(thread), top + row as f64 * ROW);
                drawing.size.1 = drawing.size.1.max(top + row as f64 * ROW + BOX_HEIGHT + MARGIN);
            }
        }
        drawing
    }

    fn column(&self, index: usize) -> f64 {
        MARGIN + (index as f64 + 0.5) * (self.box_width + GAP)
    }

    /// Start, two control points and end. Edges leave by the sides of boxes, so that they run
    /// between the columns; `lane` keeps those apart that join the same events.
    fn curve(&self, edge: &Edge, lane: f64) -> [Point; 4] {
        let ((x1, y1), (x2, y2), half) =
            (self.centres[edge.from], self.centres[edge.to], self.box_width / 2.0);
        if x1 == x2 && edge.name == "po" && edge.to == edge.from + 1 {
            let (start, end) = ((x1, y1 + BOX_HEIGHT / 2.0), (x2, y2 - BOX_HEIGHT / 2.0));
            return [start, start, start, end];
        }
        let (y1, y2) = (y1 + 6.0 + lane * 5.0, y2 - 6.0 - lane * 5.0);
        if x1 == x2 {
            let side = if y2 > y1 { -1.0 } else { 1.0 };
            let reach = (22.0 + (y2 - y1).abs() / 12.0 + lane * 22.0).min(GAP * 0.7);
            let (near, far) = (x1 + side * half, x1 + side * (half + reach));
            return [(near, y1), (far, y1), (far, y2), (near, y2)];
        }
        let side = (x2 - x1).signum();
        let (x1, x2) = (x1 + side * half, x2 - side * half);
        // A long edge sags into the space between two rows.
        let sag = if (x2 - x1).abs() > 2.0 * GAP && (y2 - y1).abs() < BOX_HEIGHT {
            -side * ROW * 0.7
        } else {
            0.0
        };
        [(x1, y1), (x1 + side * GAP / 2.0, y1 + sag), (x2 - side * GAP / 2.0, y2 + sag), (x2, y2)]
    }

    fn arrow(
        &self,
        f: &mut Formatter<'_>,
        edge: &Edge,
        lane: usize,
        is_highlighted: bool,
    ) -> fmt::Result {
        let [a, b, c, d] = self.curve(edge, lane as f64);
        let usual = COLOURS.iter().find(|(name, _)| *name == edge.name).unwrap_or(&COLOURS[4]).1;
        let (colour, width) = if is_highlighted { (HIGHLIGHT, 2.4) } else { (usual, 1.2) };
        let at = |(x, y): Point| format!("{x:.1},{y:.1}");
        writeln!(
            f,
            r#"<path d="M{} C{} {} {}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
            at(a),
            at(b),
            at(c),
            at(d)
        )?;
        let angle = (d.1 - c.1).atan2(d.0 - c.0).to_degrees();
        writeln!(
            f,
            r#"<path d="M0,0 L-9,-4 L-9,4 Z" fill="{colour}" transform="translate({}) rotate({angle:.0})"/>"#,
            at(d)
        )?;
        // A third of the way along, so that the labels of crossing edges do not meet.
        let (x, y) = match a == c {
            true => (a.0 + 14.0, (a.1 + d.1) / 2.0),
            false => (
                (8.0 * a.0 + 12.0 * b.0 + 6.0 * c.0 + d.0) / 27.0,
                (8.0 * a.1 + 12.0 * b.1 + 6.0 * c.1 + d.1) / 27.0,
            ),
        };
        writeln!(
            f,
            r#"<text x="{x:.1}" y="{:.1}" fill="{colour}" stroke="white" stroke-width="4" paint-order="stroke">{}</text>"#,
            y + 4.0,
            escaped(&edge.name)
        )
    }

    fn arrows(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Witness { events, edges, highlighted, .. } = self.witness;
        let thread =
            |event: usize| events.get(event).and_then(|event| event.site).map(|site| site.thread);
        let steps = (0..events.len())
            .filter(|&event| thread(event).is_some() && thread(event) == thread(event + 1));
        let program_order: Vec<Edge> =
            steps.map(|event| Edge::new(event, event + 1, "po")).collect();
        let plain = program_order.iter().chain(edges).filter(|edge| !highlighted.contains(edge));
        let mut drawn: Vec<&Edge> = Vec::new();
        for edge in plain.chain(highlighted).filter(|edge| edge.from.max(edge.to) < events.len()) {
            let lane = drawn
                .iter()
                .filter(|other| {
                    (other.from, other.to) == (edge.from, edge.to) && other.name != "po"
                })
                .count();
            self.arrow(f, edge, lane, highlighted.contains(edge))?;
            drawn.push(edge);
        }
        Ok(())
    }
}

impl Display for Drawing<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let ((width, height), witness) = (self.size, self.witness);
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" role="img" font-family="monospace" font-size="12" text-anchor="middle">"#
        )?;
        writeln!(
            f,
            r#"<title>{}</title><rect width="100%" height="100%" fill="white"/>"#,
            escaped(&witness.title)
        )?;
        for (index, line) in self.heading.iter().enumerate() {
            writeln!(
                f,
                r#"<text x="{MARGIN}" y="{}" text-anchor="start">{}</text>"#,
                MARGIN + index as f64 * TITLE_LINE,
                escaped(line)
            )?;
        }
        for (thread, heading) in witness.threads.iter().enumerate() {
            writeln!(
                f,
                r#"<text x="{:.1}" y="{}" font-weight="bold">{}</text>"#,
                self.column(thread),
                self.top - BOX_HEIGHT / 2.0 - 8.0,
                escaped(heading)
            )?;
        }
        self.arrows(f)?;
        for (index, (event, &(x, y))) in witness.events.iter().zip(&self.centres).enumerate() {
            let (left, top, width) =
                (x - self.box_width / 2.0, y - BOX_HEIGHT / 2.0, self.box_width);
            let note = if event.site.is_none() && event.note.is_empty() {
                "initially"
            } else {
                &event.note
            };
            writeln!(
                f,
                r##"<rect x="{left:.1}" y="{top}" width="{width:.1}" height="{BOX_HEIGHT}" rx="5" fill="#f4f4f4" stroke="#444"/>"##
            )?;
            writeln!(
                f,
                r#"<text x="{x:.1}" y="{}">{}: {}</text>"#,
                y + if note.is_empty() { 4.0 } else { -3.0 },
                letter(index),
                escaped(&event.label)
            )?;
            writeln!(
                f,
                r##"<text x="{x:.1}" y="{}" fill="#555" font-size="11">{}</text>"##,
                y + 12.0,
                escaped(note)
            )?;
        }
        writeln!(f, "</svg>")
    }
}
