//! Batching: cuts a list into runs that each fit a message.

/// Splits `things`, in order, into runs of at most `most` things and `limit` bytes. A thing that is
/// larger than `limit` gets a run of its own.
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
