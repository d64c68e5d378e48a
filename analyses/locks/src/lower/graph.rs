//! A thread's code as a control-flow graph.

use warplab_models::program::Op;

use super::{Line, Step};

/// The node past the last is the thread's end. The targets that jumps hold are out of date.
pub struct Graph {
    pub lines: Vec<Line>,
    /// For a guarded jump, the next node if it is not taken and then if it is.
    pub next: Vec<Vec<usize>>,
    pub entry: usize,
}

impl Graph {
    pub fn new(lines: Vec<Line>) -> Graph {
        let next = |(index, line): (usize, &Line)| match (&line.step, line.guard) {
            (&Step::Do(Op::Jump(target)), Some(_)) => vec![index + 1, target],
            (&Step::Do(Op::Jump(target)), None) => vec![target],
            (Step::Stop(_), None) => vec![lines.len()],
            _ => vec![index + 1],
        };
        Graph { next: lines.iter().enumerate().map(next).collect(), lines, entry: 0 }
    }

    pub fn end(&self) -> usize {
        self.lines.len()
    }

    /// The reachable nodes in reverse postorder, in which only a loop's edges go backwards.
    pub fn order(&self) -> Vec<usize> {
        let (mut seen, mut order) = (vec![false; self.end() + 1], Vec::new());
        seen[self.end()] = true;
        let mut stack = vec![(self.entry, false)];
        while let Some((node, is_done)) = stack.pop() {
            if is_done {
                order.push(node);
            } else if !std::mem::replace(&mut seen[node], true) {
                stack.push((node, true));
                stack.extend(self.next[node].iter().map(|&next| (next, false)));
            }
        }
        order.reverse();
        order
    }

    pub fn into_code(self) -> Vec<Line> {
        let order = self.order();
        let (mut code, mut starts) = (Vec::new(), vec![0; self.end() + 1]);
        for (position, &node) in order.iter().enumerate() {
            starts[node] = code.len();
            let (line, next) = (&self.lines[node], &self.next[node]);
            let jump = |guard, target| Line {
                guard,
                step: Step::Do(Op::Jump(target)),
                origin: line.origin,
            };
            match (&line.step, &next[..]) {
                (_, &[_, taken]) => code.push(jump(line.guard, taken)),
                (Step::Do(Op::Jump(_)) | Step::Nothing, _) => {}
                _ => code.push(line.clone()),
            }
            if next[0] != order.get(position + 1).copied().unwrap_or(self.end()) {
                code.push(jump(None, next[0]));
            }
        }
        starts[self.end()] = code.len();
        for line in &mut code {
            if let Step::Do(Op::Jump(target)) = &mut line.step {
                *target = starts[*target];
            }
        }
        code
    }
}
