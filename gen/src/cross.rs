//! The rings of one given cycle, or of a cross product of alternatives.

use std::collections::HashSet;
use std::rc::Rc;

use crate::edge::Edge;
use crate::error::{Error, Flaw};
use crate::syntax::{Piece, Place, attach_marks};
use crate::variation::Variation;
use crate::walk::sequences;

/// How many rings are tried in advance. A larger product is streamed without that check.
const PATIENCE: usize = 100_000;

/// Every choice of alternatives in which each edge can follow the one before.
pub fn rings(places: Rc<[Place]>) -> impl Iterator<Item = Vec<Edge>> {
    let chosen = sequences(places.len(), move |start: &[Vec<_>]| {
        let start_pieces = start.concat();
        let fits = |next: &&Vec<_>| attach_marks(&[start_pieces.as_slice(), next].concat()).is_ok();
        places[start.len()].alternatives.iter().filter(fits).cloned().collect()
    });
    chosen.filter_map(|pieces| attach_marks(&pieces.concat()).ok())
}

/// Says why the places give no test, if they give none.
pub fn check(places: &Rc<[Place]>, variation: &Rc<Variation>) -> Result<(), Error> {
    check_neighbours(places)?;
    let mut worst = Flaw::Directions;
    for (tried, ring) in rings(Rc::clone(places)).enumerate() {
        match variation.tests(ring) {
            Ok(_) => return Ok(()),
            Err(flaw) => worst = worst.max(flaw),
        }
        if tried == PATIENCE {
            return Ok(());
        }
    }
    Err(Error::Cycle(worst.to_string()))
}

/// Finds the first place that nothing before it can lead to, so that the error can name it.
fn check_neighbours(places: &[Place]) -> Result<(), Error> {
    // Of a path so far, only its last edge matters to what follows.
    let mut tails = vec![Vec::new()];
    let mut previous = "";
    for place in places.iter().chain(places.first()) {
        let (mut next_tails, mut worst) = (HashSet::new(), Flaw::Directions);
        for (tail, next) in
            tails.iter().flat_map(|t| place.alternatives.iter().map(move |n| (t, n)))
        {
            let pieces = [tail.as_slice(), next].concat();
            match attach_marks(&pieces).map(|edges| edges.last().copied()) {
                Ok(Some(last)) => drop(next_tails.insert(vec![Piece::Edge(last)])),
                Ok(None) => drop(next_tails.insert(pieces)),
                Err(flaw) => worst = worst.max(flaw),
            }
        }
        if next_tails.is_empty() {
            let after = if previous.is_empty() { "start" } else { &format!("follow `{previous}`") };
            return Err(Error::word(&place.text, format!("cannot {after}: {worst}")));
        }
        (tails, previous) = (next_tails.into_iter().collect(), &place.text);
    }
    Ok(())
}
