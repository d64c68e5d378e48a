//! The harness as PTX text.

use std::fmt::{self, Display, Formatter};

use warplab_litmus::{Action, Initial};
use warplab_ptx::{Space, Type, keywords};

use super::cells::{FINISHED, GAVE_UP, Plane};
use super::role::{Pointer, SPINS};
use super::seating::{SEAT_BYTES, STRESSOR};
use super::{Harness, Role, tally};

keywords! {
    /// Ways to present one test to ptxas, in the order in which they are tried.
    pub enum Variant {
        /// Nothing stands between the test's instructions.
        Adjacent = "adjacent",
        /// A signal stands between each two accesses. It orders nothing on the GPU, but ptxas
        /// moves nothing across it.
        Pinned = "pinned",
    }
}

/// The operand of a `pmevent.mask`, which comes out as a `PMTRIG`.
#[derive(Clone, Copy)]
pub enum Signal {
    Start(usize),
    End(usize),
    Pin,
}

impl Signal {
    pub fn mask(self) -> i64 {
        match self {
            Signal::Start(thread) => 0x100 | thread as i64,
            Signal::End(thread) => 0x200 | thread as i64,
            Signal::Pin => 0x400,
        }
    }
}

impl Display for Signal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "pmevent.mask {:#x};", self.mask())
    }
}

/// The source line that the line table gives to a step of a thread. The harness's own is 1.
pub fn tag(thread: usize, step: usize) -> u32 {
    ((thread + 1) * 1000 + step) as u32
}

/// A file of `kernels`, with the tally kernel that they share.
pub fn module(version: &str, architecture: u32, kernels: &[&str]) -> String {
    let header = format!(
        ".version {version}\n.target sm_{architecture}\n.address_size 64\n.file 1 \"litmus\"\n"
    );
    header + &tally::kernel() + &kernels.concat()
}

/// In the order in which [`Harness::job`] passes them.
const PARAMETERS: [(&str, Type); 10] = [
    ("seats", Type::U64),
    ("arena", Type::U64),
    ("scratch", Type::U64),
    ("plane_bytes", Type::U32),
    ("shift", Type::U32),
    ("stress_rounds", Type::U32),
    ("pre_stress", Type::U32),
    ("pattern", Type::U32),
    ("patience", Type::U32),
    ("spins", Type::U32),
];

/// Reads this thread's seat. Adding `shift` to the CTA's number moves every seat between launches.
const SIT_DOWN: &str = "\
    .reg .b32 w$thread, w$index, w$size, w$role, w$offset, w$slot, w$line, w$zero, w$value, w$rounds;
    .reg .b64 w$seat, w$cells, w$at, w$wide;
    .reg .pred w$p, w$testing, w$store1, w$store2, w$spent;
    mov.u32 w$thread, %tid.x;
    mov.u32 w$index, %ctaid.x;
    mov.u32 w$size, %nctaid.x;
    add.u32 w$index, w$index, w$shift;
    sub.u32 w$value, w$index, w$size;
    min.u32 w$index, w$index, w$value;
    mov.u32 w$size, %ntid.x;
    mad.lo.u32 w$index, w$index, w$size, w$thread;
";

/// Two accesses a round, each a load or a store as the bits of `pattern` say.
const STRESS: &str = "\
    selp.u32 w$rounds, w$pre_stress, 0, w$testing;
    selp.u32 w$rounds, w$stress_rounds, w$rounds, w$p;
    setp.eq.u32 w$p, w$rounds, 0;
    @w$p bra w$stressed;
    mad.wide.u32 w$at, w$line, 4, w$scratch;
    and.b32 w$value, w$pattern, 1;
    setp.ne.u32 w$store1, w$value, 0;
    setp.gt.u32 w$store2, w$pattern, 1;
w$stress:
    .pragma \"nounroll\";
    @w$store1 st.volatile.global.u32 [w$at], w$rounds;
    @!w$store1 ld.volatile.global.u32 w$value, [w$at];
    @w$store2 st.volatile.global.u32 [w$at], w$rounds;
    @!w$store2 ld.volatile.global.u32 w$value, [w$at];
    sub.u32 w$rounds, w$rounds, 1;
    setp.ne.u32 w$p, w$rounds, 0;
    @w$p bra w$stress;
w$stressed:
    @!w$testing exit;
";

impl Harness {
    /// The `.entry` that runs the test.
    pub fn kernel(&self, name: &str, variant: Variant) -> String {
        fmt::from_fn(|f| Writer { harness: self, variant, f }.kernel(name)).to_string()
    }
}

struct Writer<'a, 'b> {
    harness: &'a Harness,
    variant: Variant,
    f: &'a mut Formatter<'b>,
}

macro_rules! emit {
    ($writer:expr, $($text:tt)*) => {
        writeln!($writer.f, "    {}", format_args!($($text)*))?
    };
}

impl Writer<'_, '_> {
    fn kernel(&mut self, name: &str) -> fmt::Result {
        let Harness { shape, roles, .. } = self.harness;
        let parameters = PARAMETERS.map(|(name, ty)| format!(".param .{ty} {name}"));
        writeln!(self.f, "\n.visible .entry {name}({})", parameters.join(", "))?;
        writeln!(self.f, ".maxntid {}", shape.block)?;
        if shape.cluster_size > 1 {
            writeln!(self.f, ".reqnctapercluster {}", shape.cluster_size)?;
        }
        writeln!(self.f, "{{\n    .loc 1 1 0")?;
        for (name, ty) in PARAMETERS {
            emit!(self, ".reg .{ty} w${name}; ld.param.{ty} w${name}, [{name}];");
        }
        self.sit_down()?;
        self.initialise_shared()?;
        emit!(self, "setp.lt.u32 w$testing, w$role, {};", roles.len());
        emit!(self, "setp.eq.u32 w$p, w$role, {STRESSOR};");
        write!(self.f, "    {STRESS}")?;
        self.meet()?;
        for role in roles.iter().skip(1) {
            emit!(self, "setp.eq.u32 w$p, w$role, {0}; @w$p bra w$role{0};", role.thread);
        }
        roles.iter().try_for_each(|role| self.role(role))?;
        self.finish()?;
        writeln!(self.f, "}}")
    }

    fn sit_down(&mut self) -> fmt::Result {
        write!(self.f, "    {SIT_DOWN}")?;
        emit!(self, "mad.wide.u32 w$seat, w$index, {SEAT_BYTES}, w$seats;");
        for (word, field) in ["role", "offset", "slot", "line"].into_iter().enumerate() {
            emit!(self, "ld.global.u32 w${field}, [w$seat+{}];", word * 4);
        }
        emit!(self, "mad.wide.u32 w$cells, w$offset, 1, w$arena;");
        emit!(self, "and.b32 w$zero, w$offset, 1;");
        Ok(())
    }

    /// Puts the address of this instance's cell of `plane` in `to`.
    fn cell(&mut self, to: &str, plane: &Plane) -> fmt::Result {
        // A shared location that is never accessed has a plane too, so every plane is there.
        let plane = self.harness.cells.plane(plane).ok_or(fmt::Error)?;
        emit!(self, "mad.wide.u32 {to}, w$plane_bytes, {plane}, w$cells;");
        Ok(())
    }

    /// Puts the address of cell `slot` of a shared location in `to`.
    fn shared_cell(&mut self, to: &str, index: usize, slot: &str) -> fmt::Result {
        emit!(self, "mov.u64 {to}, w$shared{index};");
        emit!(self, "mad.wide.u32 {to}, {slot}, {}, {to};", self.harness.cells.bytes);
        Ok(())
    }

    fn initialise_shared(&mut self) -> fmt::Result {
        let Harness { test, cells, shape, .. } = self.harness;
        for (index, &(location, _)) in cells.shared.iter().enumerate() {
            let (ty, initial) = (test.locations[location].ty, test.locations[location].initial);
            emit!(self, ".shared .align 8 .b8 w$shared{index}[{}];", shape.block * cells.bytes);
            self.shared_cell("w$at", index, "w$thread")?;
            emit!(self, "st.shared.{ty} [w$at], {};", ty.display(initial));
        }
        if !cells.shared.is_empty() {
            emit!(self, "bar.sync 0;");
        }
        Ok(())
    }

    /// The wait is bounded, because the CTA of a partner may not start until this one ends.
    fn meet(&mut self) -> fmt::Result {
        emit!(self, "setp.eq.u32 w$p, w$patience, 0; @w$p bra w$met;");
        self.cell("w$at", &Plane::Meeting)?;
        emit!(self, "red.global.add.u32 [w$at], 1;");
        writeln!(self.f, "w$wait:\n    .pragma \"nounroll\";")?;
        emit!(self, "ld.volatile.global.u32 w$value, [w$at];");
        emit!(self, "sub.u32 w$patience, w$patience, 1;");
        emit!(self, "setp.lt.u32 w$p, w$value, {};", self.harness.roles.len());
        emit!(self, "setp.ne.u32 w$spent, w$patience, 0;");
        emit!(self, "and.pred w$p, w$p, w$spent; @w$p bra w$wait;");
        writeln!(self.f, "w$met:")
    }

    fn role(&mut self, role: &Role) -> fmt::Result {
        let thread = &self.harness.test.threads[role.thread];
        writeln!(self.f, "w$role{}: {{", role.thread)?;
        for register in &thread.registers {
            let (name, ty) = (&register.name, register.ty);
            emit!(self, ".reg .{ty} {name};");
            match (&register.initial, ty.bits()) {
                (Initial::AddressOf(_), _) => {}
                (Initial::Value(value), 1) => emit!(self, "setp.ne.u32 {name}, {value}, 0;"),
                (Initial::Value(value), 8) => emit!(self, "cvt.u8.u32 {name}, {};", *value as u8),
                (Initial::Value(value), _) => {
                    emit!(self, "mov.{ty} {name}, {};", ty.display(*value))
                }
            }
        }
        for (name, ty) in &role.spares {
            emit!(self, ".reg .{ty} {name};");
        }
        for pointer in &role.pointers {
            if thread.register(&pointer.register).is_none() {
                emit!(self, ".reg .b64 {};", pointer.register);
            }
            self.point(pointer)?;
        }
        self.test(role)?;
        self.report(role)?;
        writeln!(self.f, "}}\n    bra w$done;")
    }

    fn point(&mut self, pointer: &Pointer) -> fmt::Result {
        let Pointer { register, location, generic, key } = pointer;
        let space = match self.harness.cells.shared_index(*location) {
            Some(index) => self.shared_cell("w$at", index, "w$slot").map(|()| Space::Shared)?,
            None => self.cell("w$at", &Plane::Location(*location)).map(|()| Space::Global)?,
        };
        emit!(self, "mad.wide.u32 {register}, w$zero, {key:#x}, w$at;");
        if *generic {
            emit!(self, "cvta.{space}.u64 {register}, {register};");
        }
        Ok(())
    }

    fn test(&mut self, role: &Role) -> fmt::Result {
        emit!(self, "{}", Signal::Start(role.thread));
        let mut events = 0;
        for line in &role.lines {
            if line.is_event() {
                events += 1;
                if events > 1 && self.variant == Variant::Pinned {
                    emit!(self, "{}", Signal::Pin);
                }
            }
            match (&line.action, line.step) {
                (Action::Label(label), _) => writeln!(self.f, "{label}: .pragma \"nounroll\";")?,
                (code, None) => emit!(self, "{code};"),
                (code, Some(step)) => {
                    emit!(self, ".loc 1 {} 0\n    {code};", tag(role.thread, step))
                }
            }
        }
        emit!(self, ".loc 1 1 0\n    {}", Signal::End(role.thread));
        Ok(())
    }

    fn report(&mut self, role: &Role) -> fmt::Result {
        for plane in &self.harness.cells.planes {
            let Plane::Register { thread, name, ty } = plane else { continue };
            if *thread != role.thread {
                continue;
            }
            self.cell("w$at", plane)?;
            match ty {
                Type::Pred => {
                    emit!(self, "selp.u32 w$value, 1, 0, {name}; st.global.u32 [w$at], w$value;");
                }
                _ => emit!(self, "st.global.{ty} [w$at], {name};"),
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> fmt::Result {
        let Harness { test, cells, roles, .. } = self.harness;
        writeln!(self.f, "w$done:")?;
        let observed = |(index, &(location, owner)): (usize, &(usize, usize))| {
            cells.plane(&Plane::Location(location)).map(|_| (index, location, owner))
        };
        let observed: Vec<_> = cells.shared.iter().enumerate().filter_map(observed).collect();
        if !observed.is_empty() {
            emit!(self, "bar.sync 0;");
        }
        for (index, location, owner) in observed {
            let ty = test.locations[location].ty;
            self.shared_cell("w$at", index, "w$slot")?;
            emit!(self, "ld.shared.{ty} w$wide, [w$at];");
            self.cell("w$at", &Plane::Location(location))?;
            emit!(self, "setp.eq.u32 w$p, w$role, {owner}; @w$p st.global.{ty} [w$at], w$wide;");
        }
        self.cell("w$at", &Plane::Status)?;
        if roles.iter().any(|role| role.loops) {
            emit!(self, "setp.eq.u32 w$p, {SPINS}, 0;");
            emit!(self, "selp.u32 w$value, {GAVE_UP}, {FINISHED}, w$p;");
        } else {
            emit!(self, "mov.u32 w$value, {FINISHED};");
        }
        emit!(self, "red.global.add.u32 [w$at], w$value;\n    ret;");
        Ok(())
    }
}
