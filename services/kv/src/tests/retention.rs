//! How much history a keyspace keeps unless it is told, at each cluster version.

use rota_dbft::Command;

use super::*;

impl Kv {
    fn history(&mut self) -> History {
        let Ok(Reply::History(history)) = decode(self.0.query(codec::pack(&Query::History))) else {
            panic!()
        };
        history
    }

    /// Adds 75 MB to the history, and says whether the revision before that can still be read.
    fn outlasts_a_burst(&mut self) -> bool {
        let revision = self.run(Put::new("a", vec![0; 1_250_000]));
        (1..=30).for_each(|n| _ = self.run(Put::new("a", vec![n; 1_250_000])));
        self.page(all().at(revision)).is_ok()
    }
}

#[test]
fn the_default_outlasts_ten_minutes_of_a_busy_kubernetes() {
    const WRITES: u64 = 700 * 600;
    let mut kv = Kv::new();
    let key = format!("/registry/configmaps/{}/{}", "n".repeat(63), "c".repeat(253));
    let [before, after] = [0, 1].map(|n| {
        kv.run(Put::new(&key, vec![n; 5 << 10]));
        kv.history()
    });
    assert!(WRITES <= after.retention.revisions());
    assert!(WRITES * (after.bytes - before.bytes) <= after.retention.bytes());
}

#[test]
fn the_default_grows_at_version_2_and_a_compaction_gives_its_room_back() {
    let mut kv = Kv::at(ClusterVersion::V1);
    assert!(!kv.outlasts_a_burst());
    let as_release_1_answers = Outcome::Rejected("the bytes are malformed".into());
    assert_eq!(kv.0.query(codec::pack(&Query::History)), as_release_1_answers);

    kv.0.commit(&[Command::Raise(ClusterVersion::V2)]);
    assert!(kv.outlasts_a_burst());
    let History { revision, bytes, retention, .. } = kv.history();
    assert!(retention == Retention::default() && bytes > 128 << 20);

    let compact = Operation::Compact { revision };
    assert!(!KeyValueService.may_add_data(&codec::pack(&compact)), "a full disk admits it");
    kv.execute(compact).unwrap();
    // Each operation does a slice of the trimming, and a slice drops one event at least.
    (0..60).for_each(|_| _ = kv.run(Delete::new(Keys::one("absent"))));
    assert!(kv.history().bytes <= 8 << 20);
}

#[test]
fn a_keyspace_keeps_its_own_limits_even_if_they_are_the_old_default() {
    let (mut kv, own) = (Kv::at(ClusterVersion::V1), Retention::new(7, 1 << 20));
    kv.execute(Operation::Retain(own)).unwrap();
    kv.0.commit(&[Command::Raise(ClusterVersion::V2)]);
    assert_eq!(kv.history().retention, own);

    kv.execute(Operation::Retain(Retention::OF_VERSION_1)).unwrap();
    assert_eq!(kv.history().retention, Retention::OF_VERSION_1);
    assert!(!kv.outlasts_a_burst());
}

#[test]
fn the_larger_default_uses_up_no_writers_quota_unless_it_is_asked_for() {
    let mut kv = Kv::new();
    kv.0.limits.quota_bytes = Some(100 << 20);
    // Together the two add 150 MB, and `run` takes no refusal.
    assert!(!kv.outlasts_a_burst() && !kv.outlasts_a_burst());

    kv.0.limits.quota_bytes = Some(1 << 30);
    kv.execute(Operation::Retain(Retention::default())).unwrap();
    assert!(kv.outlasts_a_burst());
}
