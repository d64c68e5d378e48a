//! Mutants: a test with one fence, dependency, scope or ordering one step weaker.

use warplab_litmus::Level;
use warplab_ptx::{Fence, MembarLevel, Ordering, Scope};

use crate::annotation::Annotation;
use crate::cycle::Node;
use crate::edge::{Link, Relation};
use crate::placement::Placed;

impl Placed {
    /// Every single weakening, each once.
    pub fn mutants(&self) -> Vec<Placed> {
        let steps = Steps { has_clusters: self.scopes().uses(Level::Cluster) };
        let nodes = &self.cycle.nodes;
        let mut changed: Vec<Vec<Node>> = Vec::new();
        let mut change = |edit: &dyn Fn(&mut [Node])| {
            let mut nodes = nodes.clone();
            edit(&mut nodes);
            changed.push(nodes);
        };
        for (index, node) in nodes.iter().enumerate() {
            if let Relation::Program { link, same_location } = node.next {
                for link in steps.weaker_links(link) {
                    change(&|nodes| nodes[index].next = Relation::Program { link, same_location });
                }
            }
            let is_atomic = self.cycle.is_atomic(index);
            if let Some(annotation) = weaker_ordering(node.annotation, is_atomic) {
                change(&|nodes| nodes[index].annotation = annotation);
            }
            // An `atom` has one scope, for its read and its write.
            let halves = if node.next.is_rmw() { 2 } else { usize::from(!is_atomic) };
            let scope = node.annotation.strength().and_then(|(_, scope)| steps.narrower(scope));
            if let Some(scope) = scope.filter(|_| halves > 0) {
                change(&|nodes| {
                    for node in &mut nodes[index..index + halves] {
                        if let Annotation::Strong(_, own) = &mut node.annotation {
                            *own = scope;
                        }
                    }
                });
            }
        }
        let mut mutants = Vec::new();
        for mutant in changed.into_iter().filter_map(|nodes| self.with_nodes(nodes).ok()) {
            if !mutants.contains(&mutant) {
                mutants.push(mutant);
            }
        }
        mutants
    }
}

fn weaker_ordering(annotation: Annotation, is_atomic: bool) -> Option<Annotation> {
    match annotation {
        Annotation::Strong(Ordering::Relaxed, _) | Annotation::Volatile => {
            (!is_atomic).then_some(Annotation::Weak)
        }
        Annotation::Strong(_, scope) => Some(Annotation::Strong(Ordering::Relaxed, scope)),
        Annotation::Weak | Annotation::Cache(_) => None,
    }
}

struct Steps {
    has_clusters: bool,
}

impl Steps {
    /// Without clusters, `.cluster` would cover what `.cta` does, and only newer chips have it.
    fn narrower(&self, scope: Scope) -> Option<Scope> {
        match scope {
            Scope::Sys => Some(Scope::Gpu),
            Scope::Gpu if self.has_clusters => Some(Scope::Cluster),
            Scope::Gpu | Scope::Cluster => Some(Scope::Cta),
            Scope::Cta => None,
        }
    }

    fn weaker_links(&self, link: Link) -> Vec<Link> {
        let fences = match link {
            Link::Plain => return Vec::new(),
            Link::Fence(Fence::Membar(MembarLevel::Sys)) => vec![Fence::Membar(MembarLevel::Gl)],
            Link::Fence(Fence::Membar(MembarLevel::Gl)) => vec![Fence::Membar(MembarLevel::Cta)],
            Link::Fence(Fence::Thread { ordering, scope }) => {
                let narrower = self.narrower(scope).map(|scope| Fence::Thread { ordering, scope });
                let unordered = Fence::Thread { ordering: Some(Ordering::AcqRel), scope };
                narrower
                    .into_iter()
                    .chain((ordering == Some(Ordering::Sc)).then_some(unordered))
                    .collect()
            }
            Link::Fence(_) | Link::Dependency(_) => Vec::new(),
        };
        fences.into_iter().map(Link::Fence).chain([Link::Plain]).collect()
    }
}
