//! The writes of a restore or an import that are under way together. One at a time, each would wait for its own syncs.

use std::pin::pin;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;

use crate::Error;

/// A write counts for at least this much, so the usual window holds 512 small ones.
const MIN_WRITE_BYTES: usize = 16 << 10;
const MAX_KEPT_NAMES: usize = 100;

/// What a write ends with: the name of its object, if that has been left as it was.
pub(crate) type Written = Result<Option<String>, Error>;

#[derive(Default)]
pub(crate) struct Window<'a> {
    /// The writes in flight, each with the bytes that it counts for.
    writes: FuturesUnordered<BoxFuture<'a, (usize, Written)>>,
    bytes: usize,
    max_bytes: usize,
    pub kept_objects: u64,
    pub kept_names: Vec<String>,
}

impl<'a> Window<'a> {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    /// Waits for room. The error is that of an earlier write, and then this one is not begun.
    pub async fn add(
        &mut self,
        bytes: usize,
        write: impl Future<Output = Written> + Send + 'a,
    ) -> Result<(), Error> {
        while self.bytes >= self.max_bytes
            && let Some(ended) = self.writes.next().await
        {
            self.note(ended).await?;
        }
        let bytes = bytes.max(MIN_WRITE_BYTES);
        self.bytes += bytes;
        self.writes.push(Box::pin(async move { (bytes, write.await) }));
        Ok(())
    }

    pub async fn drain(&mut self) -> Result<(), Error> {
        while let Some(ended) = self.writes.next().await {
            self.note(ended).await?;
        }
        Ok(())
    }

    /// Keeps the writes going during a read of the backup, and finishes them if that fails. So neither a slow
    /// pipe nor damage further on leaves an item half restored whose records have all been read.
    pub async fn during<T>(
        &mut self,
        read: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mut read = pin!(read);
        let result = loop {
            tokio::select! {
                biased;
                result = &mut read => break result,
                Some(ended) = self.writes.next() => self.note(ended).await?,
            }
        };
        if result.is_err() {
            // The backup's error is the one to report.
            let _ = self.drain().await;
        }
        result
    }

    /// After an error the other writes are run to their ends. One that was dropped between clearing its item and
    /// finishing it would leave that item empty and out of service.
    async fn note(&mut self, (bytes, written): (usize, Written)) -> Result<(), Error> {
        self.bytes -= bytes;
        if written.is_err() {
            while let Some((bytes, _)) = self.writes.next().await {
                self.bytes -= bytes;
            }
        }
        if let Some(name) = written? {
            self.kept_objects += 1;
            self.kept_names.extend((self.kept_names.len() < MAX_KEPT_NAMES).then_some(name));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    /// The most writes of this size that were under way at once.
    async fn most_at_once(bytes: usize) -> usize {
        let (under_way, most) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let mut window = Window::new(8 << 20);
        for _ in 0..2000 {
            most.fetch_max(under_way.load(Relaxed), Relaxed);
            under_way.fetch_add(1, Relaxed);
            let write = async {
                under_way.fetch_sub(1, Relaxed);
                Ok(None)
            };
            window.add(bytes, write).await.unwrap();
        }
        window.drain().await.unwrap();
        assert_eq!(under_way.load(Relaxed), 0);
        most.load(Relaxed)
    }

    #[tokio::test]
    async fn many_small_writes_run_together_and_few_large_ones() {
        assert_eq!(most_at_once(100).await, 512);
        assert_eq!(most_at_once(1 << 20).await, 8);
    }

    #[tokio::test]
    async fn a_failed_write_lets_the_others_finish() {
        let (finished, mut window) = (AtomicUsize::new(0), Window::new(8 << 20));
        for number in 0..10 {
            let finished = &finished;
            let write = async move {
                if number % 5 == 0 {
                    return Err(Error::Restoring);
                }
                tokio::task::yield_now().await;
                finished.fetch_add(1, Relaxed);
                Ok(None)
            };
            window.add(0, write).await.unwrap();
        }
        assert!(matches!(window.drain().await, Err(Error::Restoring)));
        assert_eq!(finished.load(Relaxed), 8);
    }

    #[tokio::test]
    async fn a_failed_read_lets_the_writes_before_it_finish() {
        let mut window = Window::new(8 << 20);
        window.add(0, async { Ok(Some("name".into())) }).await.unwrap();
        let read = window.during(async { Err::<(), _>(Error::invalid("damage")) }).await;
        assert!(matches!(read, Err(Error::InvalidInput(_))));
        assert_eq!(window.kept_names, ["name"]);
    }
}
