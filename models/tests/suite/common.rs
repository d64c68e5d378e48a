//! Short ways to write tests.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_xoshiro::Xoshiro256PlusPlus;
use warplab_litmus::Test;
use warplab_ptx::Source;

pub type Random = Xoshiro256PlusPlus;

pub fn pick<'a>(random: &mut Random, choices: &[&'a str]) -> &'a str {
    choices.choose(random).unwrap()
}

/// A test that shows `r0`, `r1`, `x` and `y`. Each column is a thread's cells.
pub fn assemble(random: &mut Random, initial: &str, columns: &[Vec<String>]) -> (String, Test) {
    let place = |thread: usize| {
        format!(
            "P{thread}@cta {},gpu {}",
            random.random_range(0..2),
            i32::from(random.random_ratio(1, 8))
        )
    };
    let header: Vec<String> = (0..columns.len()).map(place).collect();
    let mut text = format!("PTX random\n{{ {initial} }}\n{}", table(&header, columns));
    let registers: String =
        (0..columns.len()).map(|thread| format!("{thread}:r0; {thread}:r1; ")).collect();
    let values = [0; 3].map(|_| random.random_range(0..3));
    text += &format!(
        "locations [{registers}x; y]\nexists (0:r0={} /\\ 1:r0={} /\\ x!={})",
        values[0], values[1], values[2]
    );
    let test = parse(&text);
    (text, test)
}

pub fn parse(text: &str) -> Test {
    Test::parse(&Source::new("test.litmus", text)).unwrap_or_else(|error| panic!("{error}"))
}

pub fn table(header: &[String], columns: &[Vec<String>]) -> String {
    let mut text = format!("{} ;\n", header.join(" | "));
    for row in 0..columns.iter().map(Vec::len).max().unwrap() {
        let cells: Vec<&str> =
            columns.iter().map(|cells| cells.get(row).map_or("", String::as_str)).collect();
        text += &format!("{} ;\n", cells.join(" | "));
    }
    text
}

/// A test in Dartagnan's dialect. Each thread is its CTA, and its cells with `;` between them.
/// The cells start at line 4.
pub fn litmus(initial: &str, threads: &[(usize, &str)], claim: &str) -> Test {
    let heading =
        |(thread, (cta, _)): (usize, &(usize, &str))| format!("P{thread}@cta {cta},gpu 0");
    let header: Vec<String> = threads.iter().enumerate().map(heading).collect();
    let columns: Vec<Vec<String>> =
        threads.iter().map(|(_, code)| code.split(';').map(String::from).collect()).collect();
    parse(&format!("PTX t\n{{ {initial} }}\n{}{claim}", table(&header, &columns)))
}
