//! Which registers a SASS instruction reads and writes, and where it may go next.
//!
//! A dependency must never be seen where there is none. So a register counts as read only where
//! that is certain, and an unknown instruction passes nothing on.

use super::flow::{Node, Slot};
use super::listing::{Listing, Sass};
use super::machine::{Kind, access_opcode};

/// These compute their results from all of their other operands. Each may have a `U` in front,
/// for the uniform registers.
const ARITHMETIC: [&str; 37] = [
    "BMSK",
    "CS2R",
    "F2I",
    "FADD",
    "FFMA",
    "FMUL",
    "FSEL",
    "HFMA2",
    "I2F",
    "I2FP",
    "I2I",
    "IABS",
    "IADD",
    "IADD3",
    "IADD32I",
    "IMAD",
    "IMNMX",
    "IMUL",
    "LDC",
    "LDCU",
    "LEA",
    "LOP",
    "LOP3",
    "LOP32I",
    "MOV",
    "MOV32I",
    "MUFU",
    "P2R",
    "PRMT",
    "R2UR",
    "SEL",
    "SGXT",
    "SHF",
    "VIADD",
    "VIADDMNMX",
    "VIMNMX",
    "VIMNMX3",
];
/// These write two predicates.
const COMPARISONS: [&str; 3] = ["FSETP", "ISETP", "PLOP3"];
/// These schedule and reconverge threads, or belong to a `MEMBAR`. They write no register.
const INERT: [&str; 11] = [
    "BREAK",
    "BSSY",
    "BSYNC",
    "CGAERRBAR",
    "DEPBAR",
    "ERRBAR",
    "NOP",
    "PMTRIG",
    "WARPSYNC",
    "YIELD",
    "BRA",
];
/// These write registers, and count as passing no dependency on.
const CONSTANT: [&str; 5] = ["BMOV", "S2R", "S2UR", "VOTE", "VOTEU"];

const PREDICATES: Slot = 2000;

fn among(opcodes: &[&str], opcode: &str) -> bool {
    opcodes.contains(&opcode)
        || opcode.strip_prefix('U').is_some_and(|base| opcodes.contains(&base))
}

/// Whether it is known to leave memory, and the order of accesses to it, alone.
pub fn is_harmless(sass: &Sass) -> bool {
    [&ARITHMETIC[..], &COMPARISONS, &INERT, &CONSTANT].iter().any(|list| among(list, sass.opcode))
}

fn slot(word: &str) -> Option<Slot> {
    let (file, number) = word.split_at(word.find(|c: char| c.is_ascii_digit())?);
    let first = match file {
        "R" => 0,
        "UR" => 1000,
        "P" => PREDICATES,
        "UP" => PREDICATES + 1000,
        _ => return None,
    };
    Some(first + Slot::from(number.parse::<u8>().ok()?))
}

/// The registers that an operand names, each with those that follow it up to `width`.
pub fn slots(operand: &str, width: u16) -> impl Iterator<Item = Slot> {
    let named = operand.split(|c: char| !c.is_ascii_alphanumeric()).filter_map(slot);
    named.flat_map(move |first| first..first + if first < PREDICATES { width } else { 1 })
}

fn is_predicate(operand: &str) -> bool {
    let name = operand.trim_start_matches('U');
    name == "PT" || (name.starts_with('P') && slot(name).is_some())
}

/// How many of the leading operands it writes. A result may have predicates on either side.
fn result_count(sass: &Sass) -> usize {
    let predicates =
        |from: usize| sass.operands[from..].iter().take_while(|o| is_predicate(o)).count();
    if among(&COMPARISONS, sass.opcode) {
        return sass.operands.len().min(2);
    } else if sass.opcode.starts_with("VOTE") {
        return sass.operands.len().saturating_sub(1);
    }
    let register = (predicates(0) + 1).min(sass.operands.len());
    let carries = predicates(register);
    if register + carries < sass.operands.len() { register + carries } else { register }
}

fn widths(sass: &Sass) -> (u16, u16) {
    let wide = sass.has("64") || sass.has("U64") || sass.has("S64");
    match sass.opcode.trim_start_matches('U') {
        // A funnel shift names both halves of its operand, and gives one half of the result.
        "SHF" | "I2F" => (1, 1),
        "CS2R" => (if sass.has("32") { 1 } else { 2 }, 1),
        "F2I" if wide => (2, 1),
        "LDC" | "LDCU" if wide => (2, 1),
        _ if sass.has("128") => (4, 1),
        _ if sass.has("WIDE") => (2, 1),
        _ if wide => (2, 2),
        _ => (1, 1),
    }
}

fn all_slots(operands: &[&str], width: u16) -> Vec<Slot> {
    operands.iter().flat_map(|operand| slots(operand, width)).collect()
}

fn access(sass: &Sass, kind: Kind, node: &mut Node) {
    let Some(at) = sass.operands.iter().position(|operand| operand.contains('[')) else { return };
    let (written, read) = widths(sass);
    // The address is in the last brackets; `desc[UR4]` may come before it.
    let address = sass.operands[at].rsplit('[').next().unwrap_or_default();
    for term in address.split('+') {
        let wide = term.contains(".64") || (sass.has("E") && !term.contains(".U32"));
        node.address.extend(slots(term, if wide { 2 } else { 1 }));
    }
    if kind != Kind::Load {
        node.data = all_slots(&sass.operands[at + 1..], read);
    }
    node.writes = all_slots(&sass.operands[..at], written);
}

/// The instruction at `index`, without the sources and the event that only a test can give it.
pub fn node(listing: &Listing, index: usize) -> Node {
    let sass = &listing.code[index];
    let mut node = Node { next: vec![index + 1], ..Node::default() };
    if sass.never_runs() {
        return node;
    }
    node.guard = sass.guard.and_then(|guard| slots(guard, 1).next());
    if let Some((kind, _)) = access_opcode(sass.opcode) {
        access(sass, kind, &mut node);
    } else if matches!(sass.opcode, "BRA" | "BRX" | "BRXU" | "EXIT") {
        let tests_more = sass.opcode == "BRA"
            && (sass.operands.len() > 1 || sass.has("DIV") || sass.has("CONV"));
        if node.guard.is_none() && !tests_more {
            node.next.clear();
        }
        node.next.extend(sass.labels().filter_map(|label| listing.labels.get(label)));
        node.reads = all_slots(&sass.operands, 1);
        node.decides = true;
    } else if !among(&INERT, sass.opcode) {
        let (results, operands) = sass.operands.split_at(result_count(sass));
        let (written, read) = widths(sass);
        node.writes = all_slots(results, written);
        if among(&ARITHMETIC, sass.opcode) || among(&COMPARISONS, sass.opcode) {
            node.reads = all_slots(operands, read);
            if sass.has("WIDE") {
                node.reads.extend(operands.get(2).into_iter().flat_map(|addend| slots(addend, 2)));
            }
        }
    }
    node
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effect(text: &str) -> [Vec<Slot>; 4] {
        let node = node(&Listing::parse(text), 0);
        [node.writes, node.reads, node.address, node.data]
    }

    #[test]
    fn operands_are_told_apart() {
        let (p0, p1, ur4) = (PREDICATES, PREDICATES + 1, 1004);
        let cases: [(&str, [&[Slot]; 4]); 11] = [
            ("IADD3 R6, P0, P1, R6, R14, R9", [&[6, p0, p1], &[6, 14, 9], &[], &[]]),
            ("IADD3.X R7, RZ, R15, R7, P0, !P1", [&[7], &[15, 7, p0, p1], &[], &[]]),
            ("IMAD.WIDE.U32 R2, R8.reuse, 0x4, R4", [&[2, 3], &[8, 4, 4, 5], &[], &[]]),
            ("IADD.64 R4, R2, UR4", [&[4, 5], &[2, 3, ur4, ur4 + 1], &[], &[]]),
            ("SHF.R.U64 R0, R2, 0x1, R3", [&[0], &[2, 3], &[], &[]]),
            ("LOP3.LUT P0, RZ, R1, 0x1, RZ, 0xc0, !PT", [&[p0], &[1], &[], &[]]),
            ("PLOP3.LUT P0, PT, P1, PT, PT, 0x8, 0x0", [&[p0], &[p1], &[], &[]]),
            ("STG.E.64 desc[UR4][R2.64+0x8], R6", [&[], &[], &[2, 3], &[6, 7]]),
            ("ATOMS.CAS R0, [R1.X4+UR4], R2, R3", [&[0], &[], &[1, ur4], &[2, 3]]),
            ("FROB R1, R2", [&[1], &[], &[], &[]]),
            ("@!PT LDS R1, [R2]", [&[], &[], &[], &[]]),
        ];
        for (text, expected) in cases {
            assert_eq!(effect(text), expected, "{text}");
        }
    }
}
