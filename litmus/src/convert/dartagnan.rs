//! Writes Dartagnan's PTX dialect.

use warplab_ptx::{
    Comparison, Fence, Half, Instruction, Name, Op, Operand, Ordering, Proxy, ScalarOp, Scope, Type,
};

use super::{Column, Conversion, file, has_shared_memory, untyped_notes};
use crate::read::is_register;
use crate::write::prefix;
use crate::{Action, Level, Observable, StateLayout, Test, Untranslatable};

pub(super) fn write(test: &Test) -> Result<Conversion, Untranslatable> {
    test.require_gpu_scopes()?;
    let mut notes = untyped_notes(test)?;
    if has_shared_memory(test) {
        notes.push("shared memory becomes global".to_owned());
    }
    if [Level::Warp, Level::Cluster, Level::Device].into_iter().any(|level| test.scopes.uses(level))
    {
        notes.push("warps, clusters and kernels are dropped; CTAs and GPUs are kept".to_owned());
    }
    let is_predicate = |observable: &&Observable| test.type_of(observable) == Some(Type::Pred);
    if let Some(predicate) = StateLayout::needed(test).observables().iter().find(is_predicate) {
        return Err(Untranslatable::new(
            0,
            format!("Dartagnan's dialect has no predicate such as `{predicate}`"),
        ));
    }
    let mut columns = Vec::new();
    for (index, thread) in test.threads.iter().enumerate() {
        let group = |level| {
            test.scopes.groups(level).iter().position(|group| group.contains(&index)).unwrap_or(0)
        };
        let mut writer = Writer { column: Column::new(thread), comparisons: Vec::new() };
        writer.column.cells.push(format!(
            "P{index}@cta {},gpu {}",
            group(Level::Cta),
            group(Level::Device)
        ));
        for step in &thread.code {
            let cell = writer
                .cell(&step.action)
                .map_err(|reason| Untranslatable::new(step.line, reason))?;
            writer.column.cells.extend(cell);
        }
        columns.push(writer.column);
    }
    Ok(Conversion { text: file("PTX", test, columns, ""), notes })
}

struct Writer<'a> {
    column: Column<'a>,
    /// The `setp`s whose operands still have the values that were compared.
    comparisons: Vec<(Name, Comparison, Vec<Operand>)>,
}

fn lacks(what: impl std::fmt::Display) -> String {
    format!("Dartagnan's dialect has no {what}")
}

fn strength(op: &Op) -> Result<String, String> {
    match op.strength() {
        None => Ok("weak".to_owned()),
        Some((_, Scope::Cluster)) => Err(lacks("cluster scope")),
        Some((Ordering::Acquire | Ordering::Release, _)) if matches!(op, Op::Fence(_)) => {
            Err(lacks("one-sided fence"))
        }
        Some((ordering, scope)) => Ok(format!("{ordering}.{scope}")),
    }
}

fn branch(comparison: Comparison, negated: bool) -> Result<&'static str, String> {
    let words = match comparison {
        Comparison::Eq => ["beq", "bne"],
        Comparison::Ne => ["bne", "beq"],
        Comparison::Lt => ["blt", "bge"],
        Comparison::Le => ["ble", "bgt"],
        Comparison::Gt => ["bgt", "ble"],
        Comparison::Ge => ["bge", "blt"],
        _ => return Err(lacks("unsigned comparison")),
    };
    Ok(words[usize::from(negated)])
}

impl Writer<'_> {
    fn cell(&mut self, action: &Action) -> Result<Option<String>, String> {
        let column = &self.column;
        match action {
            Action::Label(label) => {
                self.comparisons.clear();
                Ok(Some(format!("{}:", column.label(label))))
            }
            Action::Ptx(code) => self.instruction(Proxy::Generic, code),
            Action::Proxied(proxy, code) => self.instruction(*proxy, code),
            Action::Barrier(barrier) => {
                let operands = barrier.id.iter().chain(&barrier.quorum);
                let operands: String =
                    operands.map(|operand| format!(", {}", column.operand(operand))).collect();
                Ok(Some(format!("bar.cta.{} {}{operands}", barrier.op, barrier.instance)))
            }
            Action::Tagged(..) | Action::TaggedFence(_) => action
                .untagged()
                .transpose()?
                .map_or(Ok(None), |code| self.instruction(Proxy::Generic, &code)),
        }
    }

    fn instruction(&mut self, proxy: Proxy, code: &Instruction) -> Result<Option<String>, String> {
        let cell = match (&code.guard, &code.op) {
            (None, op) => self.operation(proxy, op)?,
            (Some(guard), Op::Branch { target }) => {
                let known =
                    self.comparisons.iter().find(|(predicate, ..)| *predicate == guard.predicate);
                let (_, comparison, operands) =
                    known.ok_or_else(|| lacks("branch on an earlier comparison"))?;
                let (word, label) =
                    (branch(*comparison, guard.negated)?, self.column.label(target));
                Some(format!("{word} {}, {label}", self.numbers(operands)?))
            }
            (Some(_), _) => return Err(lacks("predicated instructions")),
        };
        if let Some(to) = code.op.destination() {
            let is_read =
                |operands: &[Operand]| operands.iter().any(|operand| operand.name() == Some(to));
            self.comparisons
                .retain(|(predicate, _, operands)| predicate != to && !is_read(operands));
            if let Op::Scalar { op: ScalarOp::Setp(comparison), operands, .. } = &code.op {
                self.comparisons.push((to.clone(), *comparison, operands.clone()));
            }
        }
        Ok(cell)
    }

    fn numbers(&self, operands: &[Operand]) -> Result<String, String> {
        let is_predicate =
            |name: &Name| self.column.thread.register(name).is_some_and(|r| r.ty == Type::Pred);
        let mut names = operands.iter().filter_map(Operand::name);
        if names.any(|name| !is_register(&self.column.name(name)) || is_predicate(name)) {
            return Err(lacks("computation on addresses or predicates"));
        }
        Ok(operands
            .iter()
            .map(|operand| self.column.operand(operand))
            .collect::<Vec<_>>()
            .join(", "))
    }

    fn operation(&self, proxy: Proxy, op: &Op) -> Result<Option<String>, String> {
        let (column, prefix) = (&self.column, prefix(proxy));
        let location =
            op.access().map(|access| column.name(&access.address.base)).unwrap_or_default();
        if is_register(&location) || op.access().is_some_and(|access| access.address.offset != 0) {
            return Err(lacks("computed addresses"));
        }
        let to = op.destination().map(|to| column.name(to)).unwrap_or_default();
        let operands = self.numbers(&op.operands().cloned().collect::<Vec<_>>())?;
        Ok(Some(match op {
            Op::Load { .. } => format!("{prefix}ld.{} {to}, {location}", strength(op)?),
            Op::Store { .. } => format!("{prefix}st.{} {location}, {operands}", strength(op)?),
            Op::Atomic { op: atomic, to: None, .. } => {
                format!("{prefix}red.{}.{atomic} {location}, {operands}", strength(op)?)
            }
            Op::Atomic { op: atomic, .. } => {
                format!("{prefix}atom.{}.{atomic} {to}, {location}, {operands}", strength(op)?)
            }
            Op::Fence(fence @ Fence::Proxy(_)) => fence.to_string(),
            Op::Fence(_) => format!("fence.{}", strength(op)?),
            Op::Branch { target } => format!("goto {}", column.label(target)),
            Op::Barrier { op, id: Operand::Integer(id), threads: None } => {
                format!("bar.cta.{op} {id}")
            }
            Op::Scalar { op: scalar, .. } => match scalar {
                ScalarOp::Setp(_) => return Ok(None),
                ScalarOp::Mov if is_register(&operands) => format!("add {to}, {operands}, 0"),
                ScalarOp::Mov => format!("ld {to}, {operands}"),
                ScalarOp::Add => format!("add {to}, {operands}"),
                ScalarOp::Sub => format!("sub {to}, {operands}"),
                ScalarOp::Mul(Half::Lo) => format!("mul {to}, {operands}"),
                ScalarOp::Div => format!("div {to}, {operands}"),
                ScalarOp::And => format!("and {to}, {operands}"),
                ScalarOp::Or => format!("or {to}, {operands}"),
                ScalarOp::Xor => format!("xor {to}, {operands}"),
                _ => return Err(lacks(format!("`{op}`"))),
            },
            _ => return Err(lacks(format!("`{op}`"))),
        }))
    }
}
