//! Writes herd's LISA.

use warplab_ptx::{
    AtomicOp, Comparison, Fence, Instruction, Keyword, Name, Op, Operand, Ordering, ScalarOp,
    Scope, Space,
};

use super::{Column, Conversion, file, has_shared_memory, untyped_notes};
use crate::read::is_register;
use crate::{Action, Level, NamedScope, ScopeTree, Test, Untranslatable};

pub(super) fn write(test: &Test) -> Result<Conversion, Untranslatable> {
    if let Some(alias) = test.aliases.first() {
        return Err(Untranslatable::new(0, format!("LISA has no alias such as `{alias}`")));
    }
    let notes = untyped_notes(test)?;
    let mut columns = Vec::new();
    for (index, thread) in test.threads.iter().enumerate() {
        let mut column = Column::new(thread);
        column.cells.push(format!("P{index}"));
        for step in &thread.code {
            add(&mut column, &step.action)
                .map_err(|what| Untranslatable::new(step.line, format!("LISA has no {what}")))?;
        }
        columns.push(column);
    }
    let scopes =
        if test.named_scopes.is_empty() { &named(&test.scopes) } else { &test.named_scopes };
    let mut placement = format!("scopes: {}\n", tree(scopes));
    let mut regions: Vec<String> =
        test.regions.iter().map(|(location, tag)| format!("{location}:{tag}")).collect();
    if regions.is_empty() && has_shared_memory(test) {
        let shared = test.locations.iter().filter(|location| location.space == Space::Shared);
        regions.extend(shared.map(|location| format!("{}:shared", location.name)));
    }
    if !regions.is_empty() {
        placement += &format!("regions: {}\n", regions.join(", "));
    }
    Ok(Conversion { text: file("LISA", test, columns, &placement), notes })
}

/// The system, its GPUs and their CTAs, and any other level that tells threads apart.
fn named(scopes: &ScopeTree) -> Vec<NamedScope> {
    fn add(
        scopes: &ScopeTree,
        levels: &[Level],
        depth: usize,
        threads: &[usize],
        nodes: &mut Vec<NamedScope>,
    ) {
        let Some(&level) = levels.get(depth) else { return };
        for group in scopes.split(threads, level) {
            let name = if level == Level::Device { "gpu" } else { level.word() };
            nodes.push(NamedScope { name: name.into(), depth, threads: group.clone() });
            add(scopes, levels, depth + 1, &group, nodes);
        }
    }
    let is_written = |level: &Level| match level {
        Level::Warp | Level::Cluster => scopes.uses(*level),
        Level::Kernel => scopes.uses(Level::Device),
        _ => true,
    };
    let levels: Vec<Level> = Level::ALL.iter().rev().copied().filter(is_written).collect();
    let mut nodes = Vec::new();
    add(scopes, &levels, 0, &(0..scopes.threads()).collect::<Vec<_>>(), &mut nodes);
    nodes
}

/// The trees whose roots are as deep as the first of `nodes`.
fn tree(nodes: &[NamedScope]) -> String {
    let trees = nodes.chunk_by(|_, next| next.depth > nodes[0].depth).map(|nodes| {
        let (root, below) = (&nodes[0], &nodes[1..]);
        let own = root
            .threads
            .iter()
            .filter(|thread| !below.iter().any(|node| node.threads.contains(thread)));
        let parts = own
            .map(|thread| format!(" P{thread}"))
            .chain(below.first().map(|_| format!(" {}", tree(below))));
        format!("({}{})", root.name, parts.collect::<String>())
    });
    trees.collect::<Vec<_>>().join(" ")
}

/// A `membar` has only its scope, as in the 2015 model.
fn tags(op: &Op) -> String {
    let Some((ordering, scope)) = op.strength() else { return String::new() };
    let scope = if scope == Scope::Sys { "system" } else { scope.word() };
    if ordering == Ordering::Sc { scope.to_owned() } else { format!("{ordering},{scope}") }
}

/// The error names what LISA lacks.
fn add(column: &mut Column, action: &Action) -> Result<(), String> {
    let cell = match action {
        Action::Label(label) => format!("{}:", column.label(label)),
        Action::Ptx(code) => instruction(column, &tags(&code.op), code)?,
        Action::Tagged(tags, code) => instruction(column, &tags.join(","), code)?,
        Action::TaggedFence(_) => action.to_string(),
        Action::Proxied(..) => return Err("proxies".to_owned()),
        Action::Barrier(_) => return Err("barriers".to_owned()),
    };
    column.cells.push(cell);
    Ok(())
}

fn instruction(column: &mut Column, tags: &str, code: &Instruction) -> Result<String, String> {
    let lacking = || Err(format!("`{code}`"));
    let operands: Vec<String> = code.op.operands().map(|operand| column.operand(operand)).collect();
    let to = code.op.destination().map_or_else(|| column.spare(), |to| column.name(to));
    let address = code.op.access().map_or_else(String::new, |access| match access.address.offset {
        0 => column.name(&access.address.base).to_string(),
        offset => format!("{}+{offset}", column.name(&access.address.base)),
    });
    Ok(match (&code.guard, &code.op) {
        (Some(guard), Op::Branch { target }) => {
            let mut tested: Name = column.name(&guard.predicate);
            if guard.negated {
                column.cells.push(format!("mov {to} (eq {tested} 0)"));
                tested = to;
            }
            format!("b[] {tested} {}", column.label(target))
        }
        (Some(_), _) => return Err("predicated instructions".to_owned()),
        (_, Op::Branch { target }) => format!("b[] {}", column.label(target)),
        (_, Op::Load { .. }) => format!("r[{tags}] {to} {address}"),
        (_, Op::Store { value, .. }) if value.name().is_none() || is_register(&operands[0]) => {
            format!("w[{tags}] {address} {}", operands[0])
        }
        (_, Op::Fence(Fence::Membar(_) | Fence::Thread { .. })) => format!("f[{tags}]"),
        (_, Op::Atomic { op, operands: sources, .. }) => {
            let mut value = operands[0].clone();
            // Within the operation, the destination stands for the value that was read.
            if value == to {
                value = column.spare().to_string();
                column.cells.push(format!("mov {value} {to}"));
            }
            match (op, &sources[0]) {
                (AtomicOp::Exch, _) => format!("rmw[{tags}] {to} {value} {address}"),
                (AtomicOp::Add | AtomicOp::And | AtomicOp::Xor, _) => {
                    format!("rmw[{tags}] {to} ({op} {to} {value}) {address}")
                }
                (AtomicOp::Sub, Operand::Integer(value)) => {
                    format!("rmw[{tags}] {to} (add {to} {}) {address}", value.wrapping_neg())
                }
                _ => return Err(format!("atomic `{op}`")),
            }
        }
        (_, Op::Scalar { op, operands: sources, .. }) => match (op, &sources[..]) {
            (ScalarOp::Mov | ScalarOp::Cvt { .. }, _) => format!("mov {to} {}", operands[0]),
            (ScalarOp::Selp, [Operand::Integer(1), Operand::Integer(0), _]) => {
                format!("mov {to} {}", operands[2])
            }
            (ScalarOp::Sub, [_, Operand::Integer(value)]) => {
                format!("mov {to} (add {} {})", operands[0], value.wrapping_neg())
            }
            (ScalarOp::Add, _) => format!("mov {to} (add {})", operands.join(" ")),
            (ScalarOp::And, _) => format!("mov {to} (and {})", operands.join(" ")),
            (ScalarOp::Xor, _) => format!("mov {to} (xor {})", operands.join(" ")),
            (ScalarOp::Setp(Comparison::Eq), _) => format!("mov {to} (eq {})", operands.join(" ")),
            (ScalarOp::Setp(Comparison::Ne), _) => format!("mov {to} (neq {})", operands.join(" ")),
            _ => return lacking(),
        },
        _ => return lacking(),
    })
}
