//! Compares one thread's SASS with what is expected of it.

use std::collections::BTreeSet;

use super::Flaw;
use super::expected::{Expected, KEYS, Part, first};
use super::flow::{self, Before, Fact, Node, Set};
use super::listing::Listing;
use super::machine::{Event, access_opcode};
use super::registers::is_harmless;
use crate::harness::Signal;

/// A thread's instructions: those on a path from its start signal to its end signal.
pub struct Region {
    pub inside: BTreeSet<usize>,
    ends: Vec<usize>,
}

impl Region {
    pub fn find(listing: &Listing, nodes: &[Node], thread: usize) -> Result<Region, Flaw> {
        let is = |index: usize, signal: Signal| {
            let sass = &listing.code[index];
            sass.opcode == "PMTRIG" && sass.guard.is_none() && sass.immediates().eq([signal.mask()])
        };
        let starts: Vec<usize> =
            (0..nodes.len()).filter(|&at| is(at, Signal::Start(thread))).collect();
        let [start] = starts[..] else {
            let count = starts.len();
            return Err(Flaw::Unsupported(format!("its code starts in {count} places, not one")));
        };
        let mut region = Region { inside: BTreeSet::new(), ends: Vec::new() };
        let mut open = nodes[start].next.clone();
        while let Some(at) = open.pop() {
            if at >= nodes.len() || nodes[at].next.is_empty() {
                return Err(Flaw::Unsupported("its code has no end".to_owned()));
            } else if is(at, Signal::End(thread)) {
                region.ends.push(at);
            } else if region.inside.insert(at) {
                open.extend(&nodes[at].next);
            }
        }
        Ok(region)
    }
}

/// An event in the SASS, with its index in the listing.
type Found = (usize, Event);

pub struct Checker<'a> {
    pub expected: &'a Expected<'a>,
    pub listing: &'a Listing<'a>,
    pub region: &'a Region,
}

fn optimised<T>(what: String) -> Result<T, Flaw> {
    Err(Flaw::Optimised(what))
}

fn is_access(event: &Event) -> bool {
    matches!(event, Event::Access(_))
}

impl Checker<'_> {
    pub fn check(&self, nodes: &[Node]) -> Result<(), Flaw> {
        let found = self.events()?;
        self.check_accesses(&found)?;
        self.check_fences(&found)?;
        self.check_flow(nodes.to_vec(), &found)
    }

    fn text(&self, at: usize) -> &str {
        self.listing.code[at].text
    }

    fn events(&self) -> Result<Vec<Found>, Flaw> {
        let mut found = Vec::new();
        for &at in &self.region.inside {
            let sass = &self.listing.code[at];
            let leads_somewhere =
                || sass.labels().any(|label| self.listing.labels.contains_key(label));
            match Event::of(sass) {
                _ if sass.never_runs() => {}
                Some(event) => found.push((at, event)),
                None if is_harmless(sass) && (sass.opcode != "BRA" || leads_somewhere()) => {}
                None => {
                    let what =
                        format!("`{}` is not an instruction that the checker knows", sass.text);
                    return Err(Flaw::Unsupported(what));
                }
            }
        }
        Ok(found)
    }

    /// Each access is there once, as it should be, in order, and no other is.
    fn check_accesses(&self, found: &[Found]) -> Result<(), Flaw> {
        let expected = self.expected;
        let found: Vec<Found> =
            found.iter().copied().filter(|(_, event)| is_access(event)).collect();
        let tag = |at: usize| self.listing.code[at].tag;
        let copies = |part: &Part| -> Vec<Found> {
            found.iter().copied().filter(|&(at, _)| tag(at) == Some(part.tag)).collect()
        };
        let parts: Vec<&Part> =
            expected.parts.iter().filter(|part| is_access(&part.event)).collect();
        let mut previous: Option<(usize, &Part)> = None;
        for &part in &parts {
            let name = expected.describe(part);
            match (part.event, &copies(part)[..]) {
                (Event::Access(wanted), &[(at, Event::Access(access))]) => {
                    if let Some(difference) = wanted.difference(&access, &expected.spaces(part)) {
                        return optimised(format!("{name} {difference}: `{}`", self.text(at)));
                    }
                    if let Some((_, earlier)) = previous.filter(|&(before, _)| before > at) {
                        return optimised(format!(
                            "{name} moved before {}",
                            expected.describe(earlier)
                        ));
                    }
                    previous = Some((at, part));
                }
                (_, []) => {
                    let twin = |other: &&&Part| {
                        (other.event, &other.line.targets) == (part.event, &part.line.targets)
                            && copies(other).len() == 1
                    };
                    return optimised(match parts.iter().find(twin) {
                        Some(_) => {
                            format!(
                                "the two {}s of {} became one",
                                part.event,
                                expected.locations(part)
                            )
                        }
                        None => format!("{name} is gone"),
                    });
                }
                (_, many) => return optimised(format!("{name} became {} accesses", many.len())),
            }
        }
        match found.iter().find(|&&(at, _)| !parts.iter().any(|part| Some(part.tag) == tag(at))) {
            Some(&(at, _)) => optimised(format!("`{}` is no access of the test", self.text(at))),
            None => Ok(()),
        }
    }

    /// The line table loses the fences that an access implies, so they are matched by position.
    fn check_fences(&self, found: &[Found]) -> Result<(), Flaw> {
        let parts = &self.expected.parts;
        for index in 0..parts.len().max(found.len()) {
            let part = parts.get(index).filter(|part| !is_access(&part.event));
            let fence = found.get(index).filter(|(_, event)| !is_access(event));
            let name =
                |part: &Part| format!("the {} of {}", part.event, self.expected.describe(part));
            match (part, fence) {
                (None, None) => {}
                (Some(part), Some((_, event))) if part.event == *event => {}
                (Some(part), Some(&(at, _))) if parts.len() == found.len() => {
                    return optimised(format!(
                        "`{}` stands in place of {}",
                        self.text(at),
                        name(part)
                    ));
                }
                (Some(part), None) if parts.len() == found.len() => {
                    return optimised(format!("{} moved", name(part)));
                }
                (Some(part), _) if parts.len() > found.len() => {
                    return optimised(format!("{} is gone", name(part)));
                }
                (_, Some(&(at, _))) => {
                    return optimised(format!(
                        "`{}` stands where the test has no fence",
                        self.text(at)
                    ));
                }
                (Some(part), None) => return optimised(format!("{} moved", name(part))),
            }
        }
        Ok(())
    }

    /// By now `found` and the expected parts correspond one to one.
    fn check_flow(&self, mut nodes: Vec<Node>, found: &[Found]) -> Result<(), Flaw> {
        let expected = self.expected;
        for (node, sass) in nodes.iter_mut().zip(&self.listing.code) {
            node.gives =
                sass.immediates().fold(0, |keys, immediate| keys | expected.key(immediate));
        }
        for (index, (part, &(at, _))) in expected.parts.iter().zip(found).enumerate() {
            (nodes[at].event, nodes[at].gives) = (1 << index, part.source);
        }
        let facts = flow::analyse(&nodes, true);
        let unreached = || Flaw::Unsupported("no path leads to its code".to_owned());
        for (index, (part, &(at, _))) in expected.parts.iter().zip(found).enumerate() {
            let before = facts[at].ok_or_else(unreached)?;
            self.check_order(index, &before)?;
            self.check_dependencies(part, &before)?;
        }
        for &end in &self.region.ends {
            let skipped = expected.always & !facts[end].ok_or_else(unreached)?.executed;
            if skipped != 0 {
                let name = expected.describe(&expected.parts[first(skipped)]);
                return optimised(format!("{name} no longer runs on every path"));
            }
        }
        let is_stray = |at: &usize| {
            !self.region.inside.contains(at)
                && access_opcode(self.listing.code[*at].opcode).is_some()
                && facts[*at].is_some_and(|before| before.address.may & KEYS != 0)
        };
        match (0..nodes.len()).find(is_stray) {
            Some(at) => {
                optimised(format!("`{}` reaches a location from outside the test", self.text(at)))
            }
            None => Ok(()),
        }
    }

    fn check_order(&self, index: usize, found: &Before) -> Result<(), Flaw> {
        let (expected, parts) = (self.expected, &self.expected.parts);
        let (wanted, name) =
            (&parts[index].direct, |other: usize| expected.describe(&parts[other]));
        // Parts on different paths may come out in either order, but not one that follows this.
        let follows =
            |other: &usize| *other == index || parts[*other].direct.passed.may >> index & 1 == 1;
        let early = found.passed.may & !wanted.passed.may;
        let skipped = wanted.executed & !found.passed.must;
        match (0..parts.len()).filter(follows).find(|other| early >> other & 1 == 1) {
            Some(other) if other == index => optimised(format!("{} is now in a loop", name(index))),
            Some(other) => optimised(format!("{} can run before {}", name(other), name(index))),
            None if skipped != 0 => {
                optimised(format!("{} can run without {}", name(index), name(first(skipped))))
            }
            None => Ok(()),
        }
    }

    fn check_dependencies(&self, part: &Part, found: &Before) -> Result<(), Flaw> {
        let lost = |wanted: Fact, found: Fact| wanted.may & !found.may | wanted.must & !found.must;
        let any =
            |before: &Before| -> Set { before.address.may | before.data.may | before.control.may };
        let name = self.expected.describe(part);
        if lost(part.direct.address, found.address) & KEYS != 0 {
            return optimised(format!("{name} no longer uses its own address"));
        }
        let kinds = [
            ("address dependency", lost(part.direct.address, found.address)),
            ("data dependency", lost(part.direct.data, found.data)),
            ("control dependency", lost(part.direct.control, found.control)),
            ("dependency", any(&part.indirect) & !any(found)),
        ];
        match kinds.into_iter().find(|&(_, sources)| sources & !KEYS != 0) {
            Some((kind, sources)) => {
                let source = self.expected.describe_source(sources);
                optimised(format!("the {kind} from {source} to {name} is gone"))
            }
            None => Ok(()),
        }
    }
}
