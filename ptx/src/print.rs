//! Instructions as text, without the closing semicolon.

use std::fmt::{self, Display, Formatter};

use crate::{Access, Address, Fence, Instruction, Op, Operand, ScalarOp};

fn dotted(word: Option<impl Display>) -> impl Display {
    fmt::from_fn(move |f| word.as_ref().map_or(Ok(()), |word| write!(f, ".{word}")))
}

fn qualifiers(access: &Access) -> impl Display {
    let Access { ordering, scope, space, cache, .. } = *access;
    fmt::from_fn(move |f| {
        write!(f, "{}{}{}{}", dotted(ordering), dotted(scope), dotted(space), dotted(cache))
    })
}

impl Display for Operand {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Operand::Name(ref name) => f.write_str(name),
            Operand::Integer(mask) if mask > 0xffff => write!(f, "{mask:#x}"),
            Operand::Integer(value) => write!(f, "{value}"),
            Operand::Special(special) => write!(f, "{special}"),
        }
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.offset {
            0 => write!(f, "[{}]", self.base),
            offset => write!(f, "[{}+{offset}]", self.base),
        }
    }
}

impl Display for Fence {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Fence::Membar(level) => write!(f, "membar.{level}"),
            Fence::Thread { ordering, scope } => write!(f, "fence{}.{scope}", dotted(ordering)),
            Fence::Proxy(proxy) => write!(f, "fence.proxy.{proxy}"),
        }
    }
}

impl Display for Op {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Op::Load { access, to } => {
                write!(f, "ld{}.{} {to},{}", qualifiers(access), access.ty, access.address)?
            }
            Op::Store { access, .. } => {
                write!(f, "st{}.{} {}", qualifiers(access), access.ty, access.address)?
            }
            Op::Atomic { access, op, to: Some(to), .. } => {
                write!(f, "atom{}.{op}.{} {to},{}", qualifiers(access), access.ty, access.address)?;
            }
            Op::Atomic { access, op, to: None, .. } => {
                write!(f, "red{}.{op}.{} {}", qualifiers(access), access.ty, access.address)?;
            }
            Op::Scalar { op, ty, to, .. } => {
                match op {
                    ScalarOp::Mul(half) => write!(f, "mul.{half}.{ty}"),
                    ScalarOp::Mad(half) => write!(f, "mad.{half}.{ty}"),
                    ScalarOp::Setp(comparison) => write!(f, "setp.{comparison}.{ty}"),
                    ScalarOp::Cvt { from } => write!(f, "cvt.{ty}.{from}"),
                    ScalarOp::ToGeneric(space) => write!(f, "cvta.{space}.{ty}"),
                    ScalarOp::FromGeneric(space) => write!(f, "cvta.to.{space}.{ty}"),
                    ScalarOp::Extra(op) => write!(f, "{op:?}.{ty}"),
                    _ => {
                        let (opcode, _) = ScalarOp::PLAIN
                            .iter()
                            .find(|(_, plain)| plain == op)
                            .ok_or(fmt::Error)?;
                        write!(f, "{opcode}.{ty}")
                    }
                }?;
                write!(f, " {to}")?;
            }
            Op::Barrier { op, id, threads: Some(threads) } => {
                return write!(f, "bar.{op} {id},{threads}");
            }
            Op::Barrier { op, id, threads: None } => return write!(f, "bar.{op} {id}"),
            Op::Fence(fence) => write!(f, "{fence}")?,
            Op::Branch { target } => write!(f, "bra {target}")?,
            Op::Exit => f.write_str("exit")?,
            Op::Trap => f.write_str("trap")?,
        }
        self.operands().try_for_each(|operand| write!(f, ",{operand}"))
    }
}

impl Display for Instruction {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(guard) = &self.guard {
            write!(f, "@{}{} ", if guard.negated { "!" } else { "" }, guard.predicate)?;
        }
        self.op.fmt(f)
    }
}
