//! Which threads can run at once, judged by where they are created and joined.

use warplab_program::{Op, Sync};

use crate::explore::{Children, Ending, Exploration, Outcome};
use crate::places::{MAIN, Places, ThreadId};

/// A thread, and its children at some place.
pub type Moment<'a> = (ThreadId, &'a Children);

pub struct Threads<'a> {
    places: &'a Places<'a>,
    exploration: &'a Exploration,
    /// By thread: the threads from the main one down to it. `None` if it has several creators.
    lineage: Vec<Option<Vec<ThreadId>>>,
    /// By thread: its children when it ends.
    orphans: Vec<Children>,
    /// By thread: whether each of its runs, with all that the run starts, ends before the next.
    solo: Vec<bool>,
    cancellable: Vec<bool>,
}

impl<'a> Threads<'a> {
    pub fn new(places: &'a Places<'a>, exploration: &'a Exploration) -> Threads<'a> {
        let count = places.threads.len();
        let lineage = |thread: ThreadId| {
            let upwards = std::iter::successors(Some(thread), |&thread| places.creator(thread));
            let mut lineage: Vec<ThreadId> = upwards.take(count).collect();
            lineage.reverse();
            (lineage[0] == MAIN).then_some(lineage)
        };
        let mut threads = Threads {
            places,
            exploration,
            lineage: places.threads.ids().map(lineage).collect(),
            orphans: Vec::new(),
            solo: Vec::new(),
            cancellable: vec![false; count],
        };
        for ((instance, _), op) in places.all() {
            if let Op::Sync(Sync::Cancel(handle)) = *op {
                let named = places
                    .named_threads(instance, handle)
                    .unwrap_or_else(|| places.threads.ids().collect());
                named.into_iter().for_each(|thread| threads.cancellable[thread as usize] = true);
            }
        }
        let orphans = |thread| {
            let each = threads
                .endings(thread)
                .map(|outcome| &exploration.children[outcome.state.children]);
            each.fold(Children::default(), |all, children| all.widened(children))
        };
        threads.orphans = places.threads.ids().map(orphans).collect();
        // Whether some run of the thread can start while an earlier one's family is alive.
        let mut overlaps = vec![false; count];
        for (member, lineage) in places.threads.ids().zip(&threads.lineage) {
            for (depth, &head) in lineage.iter().flatten().enumerate().skip(1) {
                overlaps[head as usize] |= threads.is_alive(threads.siblings(head), member, depth);
            }
        }
        let solo = |lineage: &Option<Vec<ThreadId>>| {
            lineage.as_ref().is_some_and(|all| all.iter().all(|&it| !overlaps[it as usize]))
        };
        threads.solo = threads.lineage.iter().map(solo).collect();
        threads
    }

    /// The threads that some path creates.
    pub fn all(&self) -> impl Iterator<Item = ThreadId> {
        let created =
            |&thread: &ThreadId| thread == MAIN || self.exploration.births[thread as usize].happens;
        self.places.threads.ids().filter(created)
    }

    /// The ways in which a thread can end while the process goes on.
    pub fn endings(&self, thread: ThreadId) -> impl Iterator<Item = &'a Outcome> {
        let (exploration, cancellable) = (self.exploration, self.cancellable[thread as usize]);
        let roots = exploration.births[thread as usize].roots.iter();
        let outcomes = roots.flat_map(|&root| &exploration.summaries[root].outcomes);
        outcomes.filter(move |it| {
            !matches!(it.ending, Ending::Jump(_)) && (cancellable || !it.state.cancelled)
        })
    }

    pub fn is_solo(&self, thread: ThreadId) -> bool {
        self.solo[thread as usize]
    }

    pub fn is_once(&self, thread: ThreadId) -> bool {
        self.places.threads[thread].is_none_or(|place| self.places.is_once(place))
    }

    pub fn is_descendant(&self, thread: ThreadId, of: ThreadId) -> bool {
        thread != of
            && self.lineage[thread as usize].as_ref().is_some_and(|lineage| lineage.contains(&of))
    }

    fn siblings(&self, thread: ThreadId) -> &Children {
        &self.exploration.births[thread as usize].siblings
    }

    /// Whether `thread` may be alive when its ancestor above `depth` has these children.
    fn is_alive<'c>(&'c self, mut children: &'c Children, thread: ThreadId, depth: usize) -> bool {
        let Some(lineage) = &self.lineage[thread as usize] else { return true };
        for &child in &lineage[depth..] {
            match children.running(child) {
                None => return false,
                Some(0) => children = &self.orphans[child as usize],
                Some(_) => return true,
            }
        }
        false
    }

    /// The nearest common ancestor, its depth plus one, and its children that lead to each thread.
    fn fork(&self, a: ThreadId, b: ThreadId) -> Option<(ThreadId, usize, [Option<ThreadId>; 2])> {
        let (a, b) = (self.lineage[a as usize].as_ref()?, self.lineage[b as usize].as_ref()?);
        let depth = a.iter().zip(b).take_while(|(a, b)| a == b).count();
        Some((a[depth - 1], depth, [a, b].map(|lineage| lineage.get(depth).copied())))
    }

    /// Whether two different concrete threads can be at these moments at once.
    pub fn concurrent(&self, (a, at_a): Moment, (b, at_b): Moment) -> bool {
        let Some((_, depth, branches)) = self.fork(a, b).filter(|fork| self.is_solo(fork.0)) else {
            return true;
        };
        match branches {
            [None, None] => false,
            [None, Some(_)] => self.is_alive(at_a, b, depth),
            [Some(_), None] => self.is_alive(at_b, a, depth),
            [Some(to_a), Some(to_b)] => {
                self.is_alive(self.siblings(to_a), b, depth)
                    || self.is_alive(self.siblings(to_b), a, depth)
            }
        }
    }

    /// Whether another thread can be at the moment `later` after the first has ended at `end`.
    pub fn may_follow(&self, (a, end): Moment, (b, later): Moment) -> bool {
        let Some((_, depth, branches)) = self.fork(a, b).filter(|fork| self.is_once(fork.0)) else {
            return true;
        };
        match branches {
            [None, None] => false,
            [None, Some(_)] => self.is_alive(end, b, depth),
            [Some(to_a), None] => later.running(to_a).is_some(),
            [Some(to_a), Some(to_b)] => {
                self.is_alive(self.siblings(to_a), b, depth)
                    || self.siblings(to_b).running(to_a).is_some()
            }
        }
    }
}
