//! Cutting a list into messages.

/// Splits `things` into runs of at most `most`, and of at most `limit` bytes or one thing.
pub fn in_runs<T>(
    things: impl IntoIterator<Item = T>,
    most: usize,
    limit: usize,
    size: impl Fn(&T) -> usize,
) -> Vec<Vec<T>> {
    let (mut batches, mut bytes) = (Vec::<Vec<T>>::new(), 0);
    for thing in things {
        bytes += size(&thing);
        match batches.last_mut().filter(|batch| bytes <= limit && batch.len() < most) {
            Some(batch) => batch.push(thing),
            None => {
                bytes = size(&thing);
                batches.push(vec![thing]);
            }
        }
    }
    batches
}
