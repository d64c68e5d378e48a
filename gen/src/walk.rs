//! Lazy depth-first search, which keeps every enumeration's memory small.

/// `root` and all its descendants, each before its children.
pub fn descend<S>(root: S, children: impl Fn(&S) -> Vec<S>) -> impl Iterator<Item = S> {
    let mut stack = vec![root];
    std::iter::from_fn(move || {
        let state = stack.pop()?;
        stack.extend(children(&state).into_iter().rev());
        Some(state)
    })
}

/// Every sequence of `length` items in which each item is one of `choices(the items before it)`.
pub fn sequences<T: Clone>(
    length: usize,
    choices: impl Fn(&[T]) -> Vec<T>,
) -> impl Iterator<Item = Vec<T>> {
    let children = move |start: &Vec<T>| {
        let next = if start.len() < length { choices(start) } else { Vec::new() };
        next.into_iter().map(|item| [start.as_slice(), &[item]].concat()).collect()
    };
    descend(Vec::new(), children).filter(move |sequence| sequence.len() == length)
}

/// Every way to take one item from each list.
pub fn product<T: Clone>(lists: Vec<Vec<T>>) -> impl Iterator<Item = Vec<T>> {
    sequences(lists.len(), move |start| lists[start.len()].clone())
}

/// The items from `start` on, and then those before it.
pub fn rotated<T>(items: &[T], start: usize) -> impl Iterator<Item = &T> + Clone {
    items[start..].iter().chain(&items[..start])
}
