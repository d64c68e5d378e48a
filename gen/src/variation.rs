//! From one ring of edges to its tests: every choice of annotations, in every placement.

use std::rc::Rc;

use warplab_litmus::Level;

use crate::annotation::Annotation;
use crate::edge::{Edge, End};
use crate::error::Flaw;
use crate::placement::{Demands, Placed};
use crate::spec::Memory;
use crate::walk::{product, rotated};

pub struct Variation {
    /// For the accesses that the edges leave open.
    pub annotations: Vec<Annotation>,
    /// `None` takes the levels from the edges.
    pub scopes: Option<Vec<Vec<Level>>>,
    pub memory: Memory,
}

impl Variation {
    /// Every test of a ring of edges, with repeats, or else why there is none.
    pub fn tests(
        self: &Rc<Self>,
        edges: Vec<Edge>,
    ) -> Result<impl Iterator<Item = Placed> + use<>, Flaw> {
        let previous = rotated(&edges, edges.len().checked_sub(1).ok_or(Flaw::NoProgramOrder)?);
        let ends: Vec<End> =
            previous.zip(&edges).map(|(edge, next)| edge.join(next)).collect::<Result<_, _>>()?;
        let choices = (0..ends.len()).map(|index| self.annotation_choices(&edges, &ends, index));
        let choices: Vec<Vec<Annotation>> = choices.collect();
        // No choice for an open access mends a flaw, so one look spares trying them all.
        let given: Vec<Annotation> =
            ends.iter().map(|end| end.annotation.unwrap_or(Annotation::DEFAULT)).collect();
        let plain = Rc::new(Demands::new(&edges, &ends, &given)?);
        self.placements(Rc::clone(&plain)).next().ok_or(Flaw::NoPlacement)?;
        let cycles = product(choices).filter_map(move |annotations| {
            if annotations == given {
                return Some(Rc::clone(&plain));
            }
            Demands::new(&edges, &ends, &annotations).ok().map(Rc::new)
        });
        let variation = Rc::clone(self);
        Ok(cycles.flat_map(move |demands| variation.placements(demands)))
    }

    fn placements(&self, demands: Rc<Demands>) -> impl Iterator<Item = Placed> + use<> {
        let scopes = self.scopes.clone().unwrap_or_else(|| vec![demands.own_levels()]);
        let memory = self.memory;
        scopes.into_iter().flat_map(move |levels| Rc::clone(&demands).placements(levels, memory))
    }

    fn annotation_choices(&self, edges: &[Edge], ends: &[End], index: usize) -> Vec<Annotation> {
        let (before, after) = ((index + ends.len() - 1) % ends.len(), (index + 1) % ends.len());
        let other_half = (edges[index].relation.is_rmw().then_some(ends[after]))
            .or(edges[before].relation.is_rmw().then_some(ends[before]));
        let end = ends[index];
        let is_open = end.annotation.or(other_half.and_then(|half| half.annotation)).is_none();
        let suits = |annotation: &Annotation| {
            let can_be_atomic =
                annotation.strength().is_some() || *annotation == Annotation::DEFAULT;
            is_open && annotation.suits(end.direction) && (other_half.is_none() || can_be_atomic)
        };
        let choices: Vec<Annotation> = self.annotations.iter().copied().filter(suits).collect();
        if choices.is_empty() {
            vec![end.annotation.unwrap_or(Annotation::DEFAULT)]
        } else {
            choices
        }
    }
}
