//! The trait that a service's author implements.

use bytes::Bytes;

use super::handle::State;
use super::rejection::Rejection;

/// The most operations that [`Service::join`] is given at once.
pub const MAX_SERIES_LENGTH: usize = 128;

/// Is shown each key and value of one item, in the order of the keys, and says whether a backup holds that entry.
pub type BackupFilter = Box<dyn FnMut(&[u8], &[u8]) -> bool + Send + Sync>;

/// A deterministic state machine over the [`State`] of one item.
///
/// Every replica runs the same calls and must come to the same bytes. So a service reads nothing but
/// its arguments: no clock, no randomness, no files, no state of its own, and no `HashMap` order.
///
/// A call that returns an error, or panics, changes nothing, and its caller is told.
///
/// Only [`execute`](Self::execute) and [`query`](Self::query) are required. The other methods tell the
/// framework what it cannot know of opaque operations and entries, and each has a cautious default.
pub trait Service: Send + Sync + 'static {
    /// Runs an operation of a client with the writer role, at most once. Returns its reply.
    fn execute(&self, state: &mut State<'_>, operation: &[u8]) -> Result<Vec<u8>, Rejection>;

    /// Answers any client of the cluster, usually in one round trip.
    fn query(&self, state: &State<'_>, query: &[u8]) -> Result<Vec<u8>, Rejection>;

    /// Runs when the time given to [`State::wake_at`] has come. After an error it runs again.
    fn wake(&self, state: &mut State<'_>) -> Result<(), Rejection> {
        let _ = state;
        Ok(())
    }

    /// Whether [`wake`](Self::wake) also runs after [`State::ask_for_slice`], though no time has come. A service that
    /// cuts long work into slices says yes, and its `wake` then has to check for itself what is due.
    fn works_in_slices(&self) -> bool {
        false
    }

    /// Whether [`query`](Self::query) may be run on a state that lacks some entries, with its result thrown away. A
    /// replica can then leave the reading of those from its disk to another thread. Say yes only if a query ends and
    /// does not panic whatever is absent, and remembers nothing.
    fn bears_trial_queries(&self) -> bool {
        false
    }

    /// Whether a replica whose disk is full has to refuse `operation`. Say no for one that only deletes, so that
    /// clients can make room. The bytes come straight from a client, and may be malformed.
    fn may_add_data(&self, operation: &[u8]) -> bool {
        let _ = operation;
        true
    }

    /// How many ordinary operations `operation` is worth, from 1 to 1,024. A leader shares its blocks among
    /// clients by weight. The bytes come straight from a client, and every replica weighs them, so be quick.
    fn weight(&self, operation: &[u8]) -> usize {
        let _ = operation;
        1
    }

    /// Whether a client may send `operation` in a *series*: one operation that stands for several of its own
    /// that wait for the same item. Only operations of one kind are joined, and the numbers mean nothing else.
    /// Keep apart those that differ in [`may_add_data`](Self::may_add_data), since a series is refused as a whole.
    fn series_kind(&self, operation: &[u8]) -> Option<u8> {
        let _ = operation;
        None
    }

    /// Makes the series that does what `operations` would, one after another. There are from 2 to 128, of up to
    /// 256 KiB in all and of one [kind](Self::series_kind). `version` is the cluster's, which the item may be yet
    /// to reach. With `None`, or if the series is rejected, they are sent singly.
    fn join(&self, operations: &[Bytes], version: u16) -> Option<Vec<u8>> {
        let _ = (operations, version);
        None
    }

    /// Turns the reply to a series into the replies that its operations would have had alone. A series may stop
    /// after its first operations: those without a reply count as not run, and are sent again. With `None` all
    /// get `reply` as it is.
    fn split_reply(&self, reply: &[u8]) -> Option<Vec<Bytes>> {
        let _ = reply;
        None
    }

    /// Makes the filter for one item's backup, to leave out what a restore does not need, such as history. With
    /// `None` a backup holds every entry.
    fn backup_filter(&self) -> Option<BackupFilter> {
        None
    }

    /// The key and the value that a backup holds for an entry that the filter has kept, if they are not its own.
    // Hidden while only keyspaces need it.
    #[doc(hidden)]
    fn entry_in_backup(&self, key: &[u8], value: &Bytes) -> Option<(Bytes, Bytes)> {
        let _ = (key, value);
        None
    }

    /// Reads a number that must survive a restore, such as a revision that may never be used twice. It runs before
    /// each step that clears the item, so the state may be partly cleared, or hold a faulty backup's entries.
    fn before_restore(&self, state: &State<'_>) -> u64 {
        let _ = state;
        0
    }

    /// Ends a restore, once the item holds the backup's entries and before it serves anybody. `carried` is the
    /// highest number that [`before_restore`](Self::before_restore) has returned. After an error the item stays half
    /// restored.
    fn after_restore(&self, state: &mut State<'_>, carried: u64) -> Result<(), Rejection> {
        let _ = (state, carried);
        Ok(())
    }

    /// Runs one part of an import, which an admin sends while the item serves nobody, and returns its reply. The first
    /// parts have to empty the item. `replaced` is `None` while the item is still in service, so that the import can
    /// be refused with no harm done, and from then on what [`after_restore`](Self::after_restore) would be given.
    // Hidden while the client can send an import only to a keyspace.
    #[doc(hidden)]
    fn import(
        &self,
        state: &mut State<'_>,
        part: &[u8],
        replaced: Option<u64>,
    ) -> Result<Vec<u8>, Rejection> {
        let _ = (state, part, replaced);
        Err(Rejection::new("the service takes no imports"))
    }
}
