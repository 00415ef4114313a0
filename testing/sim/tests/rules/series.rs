//! Puts and short transactions that start together run as one operation, and each has the result that it would alone.

use std::time::Duration;

use rota_core::{ClusterVersion, Limits, Refusal, Role};

use rota_kv::{Compare, Delete, Error, Keys, Operation, Put, Query, Relation, Reply, Txn};
use rota_node::Failure;
use rota_sim::Host;
use rota_sim::workload::keys;

use crate::stage::{A_WHILE, Stage, is_replies, steady};

const BRIEFLY: Duration = Duration::from_secs(1);

fn timed_out(may_have_happened: bool) -> Result<u64, Failure> {
    Err(Failure::TimedOut { may_have_happened, had_lease: true })
}

impl Stage {
    fn begin_put(&mut self, client: Host, key: u8, bytes: usize, timeout: Duration) -> u64 {
        let put = Operation::Txn(Txn::new().then(Put::new([key], vec![key; bytes])));
        self.world.begin(client, keys::execute(0, &put), timeout)
    }

    fn revisions<const N: usize>(
        &mut self,
        client: Host,
        puts: [u64; N],
    ) -> [Result<u64, Failure>; N] {
        self.wait();
        puts.map(|id| {
            self.world.take_result(client, id).unwrap().map(|answer| match keys::reply(answer) {
                Ok((Ok(Reply::Txn(result)), _)) => result.revision,
                other => panic!("{other:?}"),
            })
        })
    }

    /// Starts them together. Returns each one's revision, and whether its comparisons held.
    fn run_together<const N: usize>(&mut self, txns: [Txn; N]) -> [Result<(u64, bool), Error>; N] {
        let ids = txns.map(|txn| {
            self.world.begin(self.admin, keys::execute(0, &Operation::Txn(txn)), A_WHILE)
        });
        self.wait();
        ids.map(|id| {
            let answer = self.world.take_result(self.admin, id).unwrap().unwrap();
            keys::reply(answer).unwrap().0.map(|reply| match reply {
                Reply::Txn(result) => (result.revision, result.succeeded),
                other => panic!("{other:?}"),
            })
        })
    }

    /// No reply arrives until that one has timed out.
    fn outwait_the_first_of_three_puts(&mut self) -> [u64; 3] {
        self.lose(|_, _, message| is_replies(message));
        let puts = [(0, BRIEFLY), (1, A_WHILE), (2, A_WHILE)]
            .map(|(key, timeout)| self.begin_put(self.admin, key, 1, timeout));
        self.world.run_for(2 * BRIEFLY).unwrap();
        self.world.heal();
        puts
    }

    /// The keyspace's revision, and how many operations have run on it.
    fn counts(&mut self) -> (Reply, u64) {
        let (reply, sequence) =
            keys::reply(self.call(keys::query(0, &Query::Revision)).unwrap()).unwrap();
        (reply.unwrap(), sequence)
    }
}

#[test]
fn each_put_has_its_own_revision_in_the_order_of_their_starts() {
    let mut stage = Stage::with(4, steady());
    let puts: [_; 130] =
        std::array::from_fn(|n| stage.begin_put(stage.admin, n as u8 % 100, 1, A_WHILE));
    assert_eq!(stage.revisions(stage.admin, puts), std::array::from_fn(|n| Ok(n as u64 + 2)));
    assert_eq!((stage.counts(), stage.count_keys()), ((Reply::Number(131), 2), Ok(100)));
}

#[test]
fn the_puts_that_a_series_leaves_over_run_in_the_next() {
    let mut stage = Stage::with(4, steady());
    let large = [0, 1, 2, 3, 4, 5].map(|key| stage.begin_put(stage.admin, key, 1_200_000, A_WHILE));
    assert!(stage.revisions(stage.admin, large).iter().all(Result::is_ok));
    let small = [0, 1, 2, 3, 4, 5].map(|key| stage.begin_put(stage.admin, key, 1, A_WHILE));
    assert_eq!(stage.revisions(stage.admin, small), [8, 9, 10, 11, 12, 13].map(Ok));
    assert_eq!(stage.counts(), (Reply::Number(13), 6 + 2));
}

#[test]
fn a_put_that_is_said_not_to_have_happened_leaves_its_series() {
    let mut stage = Stage::with(4, steady());
    // It never learns the sequence number, and so sends no write.
    let puts = stage.outwait_the_first_of_three_puts();
    assert_eq!(stage.revisions(stage.admin, puts), [timed_out(false), Ok(2), Ok(3)]);
    assert_eq!(stage.count_keys(), Ok(2));
}

#[test]
fn a_series_that_has_been_sent_outlives_one_caller_and_runs_once() {
    let mut stage = Stage::with(4, steady());
    stage.increment().unwrap();
    let puts = stage.outwait_the_first_of_three_puts();
    assert_eq!(stage.revisions(stage.admin, puts), [timed_out(true), Ok(4), Ok(5)]);
    assert_eq!(stage.counts(), (Reply::Number(5), 2));
}

#[test]
fn a_quota_refuses_only_the_put_that_passes_it() {
    let mut stage = Stage::with(4, steady());
    let limits = Limits { quota_bytes: Some(100_000), ..Limits::default() };
    let client = stage.world.add_limited_client(Role::Writer, limits).unwrap();
    let puts = [(0, 1), (1, 50_000), (2, 1)]
        .map(|(key, bytes)| stage.begin_put(client, key, bytes, A_WHILE));
    assert_eq!(
        stage.revisions(client, puts),
        [Ok(2), Err(Failure::Refused(Refusal::OverQuota)), Ok(3)]
    );
}

fn create(key: &str) -> Txn {
    Txn::new().when(Compare::version(Keys::one(key), Relation::Equal, 0)).then(Put::new(key, ""))
}

#[test]
fn conditional_transactions_are_one_operation_from_version_2_on() {
    for (version, operations) in [(ClusterVersion::V1, 4), (ClusterVersion::V2, 1)] {
        let mut stage = Stage::at_version(version, 4, steady());
        let keep = Txn::new().then(Put::new("absent", "").keep_value());
        assert_eq!(
            stage.run_together([create("a"), create("a"), keep, create("b")]),
            [Ok((2, true)), Ok((2, false)), Err(Error::NoKey), Ok((3, true))]
        );
        assert_eq!(stage.counts(), (Reply::Number(3), operations));
    }
}

#[test]
fn the_transactions_of_a_rejected_series_run_singly_and_once() {
    let mut stage = Stage::with(4, steady());
    let fails_halfway =
        Txn::new().then(Delete::new(Keys::one("a"))).then(Put::new("a", "").keep_value());
    assert_eq!(
        stage.run_together([create("a"), fails_halfway, create("b")]),
        [Ok((2, true)), Err(Error::NoKey), Ok((3, true))]
    );
    assert_eq!(stage.counts(), (Reply::Number(3), 1 + 3));
}
