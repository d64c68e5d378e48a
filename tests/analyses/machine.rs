//! Small programs, as C and by exhaustive execution. It shares no code with the analyses.

use std::collections::{BTreeMap, BTreeSet, HashSet};

/// A signed byte, an unsigned byte, and an unsigned byte that is only used atomically.
pub const GLOBALS: usize = 3;
pub const ATOMIC: usize = 2;
const MAX_STATES: usize = 6000;

#[derive(Clone, Copy)]
pub enum Operand {
    Constant(i32),
    Local(usize),
    Global(usize),
}

/// `left op right`, of which at most one is a global.
#[derive(Clone, Copy)]
pub struct Expression(pub Operand, pub &'static str, pub Operand);

#[derive(Clone, Copy)]
pub enum Instruction {
    Assign(usize, Expression),
    /// Of an expression without a global.
    Store(usize, Expression),
    /// Into local 0.
    FetchAdd(i32),
    Swap(i32, i32),
    JumpIf(Expression, usize),
    Lock(usize),
    Unlock(usize),
    /// Records the values, and has no effect.
    Probe(Expression),
    Start(usize),
    /// The thread that was started in this position.
    Join(usize),
}

/// The first is `main`.
pub type Routines = Vec<Vec<Instruction>>;
/// A routine and a position in it.
pub type Site = (usize, usize);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    threads: Vec<(Site, [i32; 2])>,
    globals: [(i32, Option<Site>); GLOBALS],
    locked: [bool; 2],
}

#[derive(Default)]
pub struct Observed {
    pub complete: bool,
    pub values: BTreeMap<Site, BTreeSet<i32>>,
    /// By read: the writes that it saw.
    pub definitions: BTreeMap<Site, BTreeSet<Option<Site>>>,
    pub races: BTreeSet<[Site; 2]>,
    pub deadlocks: bool,
    pub finals: BTreeSet<[i32; GLOBALS]>,
}

impl Expression {
    fn global(self) -> Option<usize> {
        [self.0, self.2].into_iter().find_map(|operand| {
            if let Operand::Global(global) = operand { Some(global) } else { None }
        })
    }

    fn value(self, state: &State, locals: [i32; 2]) -> i32 {
        let [a, b] = [self.0, self.2].map(|operand| match operand {
            Operand::Constant(number) => number,
            Operand::Local(local) => locals[local],
            Operand::Global(global) => state.globals[global].0,
        });
        match self.1 {
            "+" => a + b,
            "-" => a - b,
            "*" => a * b,
            "/" => a / b,
            "%" => a % b,
            "&" => a & b,
            ">>" => a >> b,
            "<" => (a < b).into(),
            "<u" => (a.cast_unsigned() < b.cast_unsigned()).into(),
            ">=" => (a >= b).into(),
            "==" => (a == b).into(),
            _ => (a != b).into(),
        }
    }

    pub fn text(self) -> String {
        let [a, b] = [self.0, self.2].map(|operand| match operand {
            Operand::Constant(number) => number.to_string(),
            Operand::Local(local) => format!("r{local}"),
            Operand::Global(global) => format!("g{global}"),
        });
        format!("({a} {} {b})", self.1.replace("<u", "+ 0u <"))
    }
}

impl Instruction {
    /// The global that it touches, and whether it may write it.
    fn access(self) -> Option<(usize, bool)> {
        match self {
            Instruction::Assign(_, it) | Instruction::JumpIf(it, _) => {
                it.global().map(|global| (global, false))
            }
            Instruction::Store(global, _) => Some((global, true)),
            Instruction::FetchAdd(_) | Instruction::Swap(..) => Some((ATOMIC, true)),
            _ => None,
        }
    }

    /// Without a probe's assertions.
    pub fn text(self) -> String {
        match self {
            Instruction::Assign(local, value) => format!("r{local} = {};", value.text()),
            Instruction::Store(global, value) => format!("g{global} = {};", value.text()),
            Instruction::FetchAdd(amount) => format!("r0 = atomic_fetch_add(&g2, {amount});"),
            Instruction::Swap(old, new) => format!(
                "{{ unsigned char old = {old}; r0 = atomic_compare_exchange_strong(&g2, &old, {new}); }}"
            ),
            Instruction::JumpIf(condition, to) => format!("if {} goto L{to};", condition.text()),
            Instruction::Lock(lock) => format!("pthread_mutex_lock(&m[{lock}]);"),
            Instruction::Unlock(lock) => format!("pthread_mutex_unlock(&m[{lock}]);"),
            Instruction::Probe(_) => ";".to_owned(),
            Instruction::Start(routine) => {
                format!("pthread_create(&t[started++], 0, f{routine}, 0);")
            }
            Instruction::Join(position) => format!("pthread_join(t[{position}], 0);"),
        }
    }
}

/// The state after a thread's next instruction, unless it is blocked. Locals are signed bytes.
fn step(routines: &Routines, state: &State, thread: usize, seen: &mut Observed) -> Option<State> {
    let ((site, locals), mut next) = (state.threads[thread], state.clone());
    let instruction = *routines[site.0].get(site.1)?;
    if let Some((global, _)) =
        instruction.access().filter(|_| !matches!(instruction, Instruction::Store(..)))
    {
        seen.definitions.entry(site).or_default().insert(state.globals[global].1);
    }
    let mut store = |global: usize, value: i32| {
        next.globals[global] =
            (if global == 0 { (value as i8).into() } else { (value as u8).into() }, Some(site))
    };
    let (own, old) = (&mut next.threads[thread], state.globals[ATOMIC].0);
    own.0.1 += 1;
    match instruction {
        Instruction::Assign(local, value) => {
            own.1[local] = (value.value(state, locals) as i8).into()
        }
        Instruction::Store(global, value) => store(global, value.value(state, locals)),
        Instruction::FetchAdd(amount) => {
            own.1[0] = (old as i8).into();
            store(ATOMIC, old + amount);
        }
        Instruction::Swap(expected, new) => {
            own.1[0] = (old == expected).then(|| store(ATOMIC, new)).is_some().into()
        }
        Instruction::JumpIf(condition, to) if condition.value(state, locals) != 0 => own.0.1 = to,
        Instruction::JumpIf(..) => {}
        Instruction::Lock(lock) if state.locked[lock] => return None,
        Instruction::Lock(lock) | Instruction::Unlock(lock) => next.locked[lock] ^= true,
        Instruction::Probe(value) => {
            _ = seen.values.entry(site).or_default().insert(value.value(state, locals))
        }
        Instruction::Start(routine) => next.threads.push(((routine, 0), [0; 2])),
        Instruction::Join(position) => {
            let (routine, at) = state.threads[position + 1].0;
            (at == routines[routine].len()).then_some(())?;
        }
    }
    Some(next)
}

pub fn execute(routines: &Routines) -> Observed {
    let start = State { threads: vec![((0, 0), [0; 2])], ..State::default() };
    let (mut seen, mut states, mut pending) =
        (Observed::default(), HashSet::from([start.clone()]), vec![start]);
    while let Some(state) = pending.pop() {
        if states.len() > MAX_STATES {
            return seen;
        }
        let access = |&(site, _): &(Site, _)| {
            Some((site, routines[site.0].get(site.1)?.access().filter(|it| it.0 != ATOMIC)?))
        };
        let accesses = Vec::from_iter(state.threads.iter().filter_map(access));
        for (position, &(a, (global, writes))) in accesses.iter().enumerate() {
            let racing = accesses[..position]
                .iter()
                .filter(|(_, other)| other.0 == global && (writes || other.1));
            seen.races.extend(racing.map(|&(b, _)| [a.min(b), a.max(b)]));
        }
        let next = Vec::from_iter(
            (0..state.threads.len()).filter_map(|thread| step(routines, &state, thread, &mut seen)),
        );
        if state.threads.iter().all(|&((routine, at), _)| at == routines[routine].len()) {
            seen.finals.insert(state.globals.map(|global| global.0));
        } else {
            seen.deadlocks |= next.is_empty();
        }
        pending.extend(next.into_iter().filter(|next| states.insert(next.clone())));
    }
    Observed { complete: true, ..seen }
}
