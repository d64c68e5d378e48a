//! Counts final states on the device, and resets the instances for the next launch.
//!
//! The counts are a trie in a hash table. An entry's key is its parent's number and one 32-bit
//! word of a state, so one `atom.cas` claims it, and no two states can share a counter.

pub const NAME: &str = "tally";
pub const BLOCK: usize = 256;
const ENTRY_BITS: u32 = 14;
pub const ENTRIES: usize = 1 << ENTRY_BITS;
/// A key and a count, of 64 bits each.
pub const ENTRY_BYTES: usize = 16;
/// After this many full entries, the instance goes uncounted, which the host notices.
const PROBES: u32 = 512;

/// `words` lists the offset and the initial value of each word of an instance. The first `counted`
/// of them are its state.
pub fn kernel() -> String {
    let (shift, last) = (64 - ENTRY_BITS, ENTRIES - 1);
    format!(
        "
.visible .entry {NAME}(.param .u64 p_arena, .param .u64 p_words, .param .u64 p_table,
    .param .u32 p_instances, .param .u32 p_stride, .param .u32 p_counted, .param .u32 p_all)
.maxntid {BLOCK}
{{
    .reg .b64 cells, words, table, at, key, seen, entry, parent;
    .reg .b32 instance, thread, limit, stride, counted, all, offset, initial, node, probes;
    .reg .pred p;
    .loc 1 1 0
    mov.u32 instance, %ctaid.x;
    mov.u32 thread, %tid.x;
    mad.lo.u32 instance, instance, {BLOCK}, thread;
    ld.param.u32 limit, [p_instances];
    setp.ge.u32 p, instance, limit;
    @p exit;
    ld.param.u64 cells, [p_arena];
    ld.param.u64 words, [p_words];
    ld.param.u64 table, [p_table];
    ld.param.u32 stride, [p_stride];
    ld.param.u32 counted, [p_counted];
    ld.param.u32 all, [p_all];
    mad.wide.u32 cells, instance, stride, cells;
    mov.u64 parent, 0x100000000;
word:
    .pragma \"nounroll\";
    ld.global.u32 offset, [words];
    ld.global.u32 initial, [words+4];
    mad.wide.u32 at, offset, 1, cells;
    setp.eq.u32 p, counted, 0;
    @p bra reset;
    ld.global.u32 key, [at];
    or.b64 key, key, parent;
    mul.lo.u64 seen, key, 0x9e3779b97f4a7c15;
    shr.u64 seen, seen, {shift};
    cvt.u32.u64 node, seen;
    mov.u32 probes, {PROBES};
probe:
    .pragma \"nounroll\";
    mad.wide.u32 entry, node, {ENTRY_BYTES}, table;
    ld.volatile.global.u64 seen, [entry];
    setp.eq.u64 p, seen, 0;
    @p atom.global.cas.b64 seen, [entry], 0, key;
    setp.eq.u64 p, seen, 0;
    @!p setp.eq.u64 p, seen, key;
    @p bra found;
    add.u32 node, node, 1;
    and.b32 node, node, {last};
    sub.u32 probes, probes, 1;
    setp.ne.u32 p, probes, 0;
    @p bra probe;
    mov.u32 counted, 0;
    bra reset;
found:
    add.u32 node, node, 2;
    cvt.u64.u32 parent, node;
    shl.b64 parent, parent, 32;
    sub.u32 counted, counted, 1;
    setp.eq.u32 p, counted, 0;
    @p red.global.add.u64 [entry+8], 1;
reset:
    st.global.u32 [at], initial;
    add.u64 words, words, 8;
    sub.u32 all, all, 1;
    setp.ne.u32 p, all, 0;
    @p bra word;
    ret;
}}
"
    )
}

/// Each state in a table, as `length` words, with its count. `None` if the table is damaged.
pub fn decode(table: &[u8], length: usize) -> Option<Vec<(Vec<u32>, u64)>> {
    let (halves, _) = table.as_chunks::<8>();
    let half = |index: usize| halves.get(index).copied().map(u64::from_le_bytes);
    let mut states = Vec::new();
    for leaf in 0..ENTRIES {
        let count = half(2 * leaf + 1)?;
        if count == 0 {
            continue;
        }
        // The root is number 1, and entry `n` is number `n + 2`.
        let mut number = leaf + 2;
        let mut words = vec![0; length];
        for word in words.iter_mut().rev() {
            let key = half(2 * number.checked_sub(2)?)?;
            (*word, number) = (key as u32, (key >> 32) as usize);
        }
        (number == 1).then(|| states.push((words, count)))?;
    }
    Some(states)
}
