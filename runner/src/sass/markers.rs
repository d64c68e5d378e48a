//! Checks listings that carry the markers of Poetzl's *Lock Correctness*, section 2.4.
//!
//! A marker adds `0x07f3aTTP` to the register that an access loaded or stored. `TT` is the
//! access's type and `P` its position in its thread. Markers say nothing of fences.

use warplab_ptx::{AtomicOp, Space};

use super::flow::Slot;
use super::listing::{Listing, Sass};
use super::machine::{Kind, access_opcode};
use super::registers::{is_harmless, node, slots};
use super::{Flaw, Verdict};

const PREFIX: i64 = 0x07f3a;
/// How many instructions may stand between an access and its marker.
const WINDOW: usize = 256;
/// Instructions of the architectures before Volta that leave memory alone.
const OLD_ARITHMETIC: [&str; 8] = ["ISCADD", "ISET", "PSETP", "SHL", "SHR", "XMAD", "BFE", "BFI"];

struct Marker {
    at: usize,
    position: usize,
    code: i64,
    link: Option<Slot>,
}

impl Marker {
    fn of(at: usize, sass: &Sass) -> Option<Marker> {
        let value = sass.immediates().find(|value| value >> 12 == PREFIX)?;
        let adds =
            sass.opcode.contains("ADD") || sass.opcode.starts_with("LOP") || sass.has("IADD");
        let sources = sass.operands.iter().skip(1).filter(|operand| operand.starts_with('R'));
        let link = sources.flat_map(|operand| slots(operand, 1)).next().filter(|_| adds);
        Some(Marker { at, position: (value & 0xf) as usize, code: value >> 4 & 0xff, link })
    }

    /// The types of Fig. 2.7, and the others that the thesis's checker numbers.
    fn admits(&self, sass: &Sass) -> Result<bool, Flaw> {
        let Some((kind, space)) = access_opcode(sass.opcode) else { return Ok(false) };
        let (shared, atomic) = (space == Some(Space::Shared), Kind::Atomic(AtomicOp::Add));
        let direction = if self.code % 2 == 0 { Kind::Store } else { Kind::Load };
        // Maxwell's disassembler leaves cache operators out, so only a wrong one counts.
        let strong = |scope: &str| sass.has("STRONG") && sass.has(scope);
        let (l2, memory) =
            (sass.has("CG") || strong("GPU"), sass.has("WT") || sass.has("CV") || strong("SYS"));
        Ok(match self.code {
            0 | 1 => kind == direction && !shared && !l2 && !memory,
            2 | 3 => kind == direction && !shared && !memory,
            4 | 5 => kind == direction && shared,
            6 => kind == atomic && sass.has("CAS"),
            7 => kind == atomic && (sass.has("EXCH") || sass.has("INC")),
            8 | 9 => kind == direction && !shared && !l2,
            code => {
                return Err(Flaw::Unsupported(format!("type {code:02x} is not a known access")));
            }
        })
    }
}

/// One thread's markers are those that follow each other without repeating a position.
fn threads(listing: &Listing) -> Vec<Vec<Marker>> {
    let mut threads: Vec<Vec<Marker>> = Vec::new();
    for marker in listing.code.iter().enumerate().filter_map(|(at, sass)| Marker::of(at, sass)) {
        match threads.last_mut() {
            Some(thread) if thread.iter().all(|other| other.position != marker.position) => {
                thread.push(marker);
            }
            _ => threads.push(vec![marker]),
        }
    }
    threads
}

/// The accesses that loaded or stored the value that `marker` adds to, last first.
fn linked(listing: &Listing, marker: &Marker, floor: usize) -> Result<Vec<usize>, Flaw> {
    let folded =
        || Flaw::Unsupported(format!("marker {} is linked to no register", marker.position));
    let mut link = marker.link.ok_or_else(folded)?;
    let mut accesses = Vec::new();
    for at in (floor.max(marker.at.saturating_sub(WINDOW))..marker.at).rev() {
        let (sass, node) = (&listing.code[at], node(listing, at));
        let writes = node.writes.contains(&link);
        if (writes || node.data.contains(&link)) && marker.admits(sass)? {
            accesses.push(at);
        }
        match node.reads[..] {
            _ if !writes => {}
            [copied] if sass.opcode == "MOV" || sass.has("MOV") => link = copied,
            _ => break,
        }
    }
    Ok(accesses)
}

/// `floor` is where the previous thread's markers end.
fn check_thread(listing: &Listing, markers: &mut [Marker], floor: usize) -> Result<(), Flaw> {
    markers.sort_by_key(|marker| marker.position);
    if let Some(gap) = (0..markers.len()).find(|&index| markers[index].position != index) {
        return Err(Flaw::Unsupported(format!("marker {gap} is missing")));
    }
    let mut chosen: Vec<usize> = Vec::new();
    for marker in markers.iter().rev() {
        let (candidates, position) = (linked(listing, marker, floor)?, marker.position);
        let next = chosen.last().copied().unwrap_or(usize::MAX);
        let Some(&at) = candidates.iter().find(|&&at| at < next) else {
            return Err(Flaw::Optimised(match candidates.last() {
                None => format!("access {position} is gone, or of another type"),
                Some(&at) if at == next => {
                    format!("accesses {position} and {} became one", position + 1)
                }
                Some(_) => format!("access {} moved before access {position}", position + 1),
            }));
        };
        chosen.push(at);
    }
    for at in (chosen[chosen.len() - 1]..chosen[0]).filter(|at| !chosen.contains(at)) {
        let sass = &listing.code[at];
        let is_fence = matches!(sass.opcode, "MEMBAR" | "CCTL");
        if access_opcode(sass.opcode).is_some() && !sass.never_runs() {
            return Err(Flaw::Optimised(format!("`{}` stands between its accesses", sass.text)));
        } else if !(is_harmless(sass)
            || is_fence
            || sass.never_runs()
            || OLD_ARITHMETIC.contains(&sass.opcode))
        {
            let what = format!("`{}` is not an instruction that the checker knows", sass.text);
            return Err(Flaw::Unsupported(what));
        }
    }
    Ok(())
}

/// Checks the text of a listing. `None` if it has no markers.
pub fn check_markers(text: &str) -> Option<Verdict> {
    let listing = Listing::parse(text);
    let mut threads = threads(&listing);
    let mut floor = 0;
    let check = |markers: &mut Vec<Marker>| {
        let place =
            format!("the thread whose markers start at line {}", listing.code[markers[0].at].line);
        let end = markers[markers.len() - 1].at;
        check_thread(&listing, markers, std::mem::replace(&mut floor, end))
            .map_err(|flaw| flaw.within(place))
    };
    (!threads.is_empty()).then(|| Verdict::of(threads.iter_mut().try_for_each(check)))
}

#[cfg(test)]
mod tests {
    use warplab_logs::Sass::{Optimised, Unsupported, Verified};

    use super::*;

    const LISTING: [&str; 9] = [
        "/*0010*/ ST.E.CG [R2], R9;  /* 0x9480000000225c85 */",
        "/*0018*/ MEMBAR.GL;",
        "/*0020*/ LD.E.CG R6, [R4];",
        "/*0028*/ MOV R8, R8;",
        "/*0030*/ LD.E.CG R7, [R10];",
        "/*0038*/ MOV R1, R7;",
        "/*0040*/ IADD32I R12, R6, 0x7f3a031;",
        "/*0048*/ IADD32I R9, R9, 0x07f3a020;",
        "/*0050*/ IADD32I R13, R1, 0x7f3a032;",
    ];

    fn verdict(edit: impl Fn(&mut Vec<&str>)) -> (warplab_logs::Sass, String) {
        let mut lines = LISTING.to_vec();
        edit(&mut lines);
        let verdict = check_markers(&lines.join("\n")).unwrap();
        let reason = verdict.reason.unwrap_or_default();
        (verdict.sass, reason.split_once(": ").unwrap_or_default().1.to_owned())
    }

    #[test]
    fn marked_threads_in_order_are_verified() {
        assert_eq!(verdict(|_| ()).0, Verified);
        assert_eq!(verdict(|lines| lines.extend(LISTING)).0, Verified);
        assert_eq!(check_markers(LISTING[0]), None);
    }

    #[test]
    fn each_change_is_named() {
        let check = |index: usize, line: &'static str, sass, reason: &str| {
            assert_eq!(verdict(|lines| lines[index] = line), (sass, reason.to_owned()));
        };
        let swapped = (Optimised, "access 2 moved before access 1".to_owned());
        assert_eq!(verdict(|lines| lines.swap(2, 4)), swapped);
        check(4, "MOV R7, R6", Optimised, "accesses 1 and 2 became one");
        check(0, "NOP", Optimised, "access 0 is gone, or of another type");
        check(2, "LDS R6, [R4]", Optimised, "access 1 is gone, or of another type");
        check(3, "STL [R1], R0", Optimised, "`STL [R1], R0` stands between its accesses");
        check(
            3,
            "TEX R0, R0",
            Unsupported,
            "`TEX R0, R0` is not an instruction that the checker knows",
        );
        check(7, "MOV32I R9, 0x7f3a020", Unsupported, "marker 0 is linked to no register");
        check(6, "NOP", Unsupported, "marker 1 is missing");
    }
}
