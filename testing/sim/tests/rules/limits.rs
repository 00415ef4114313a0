//! What a faulty or greedy client can take from the others.

use rota_core::{
    Author, Digest, Epoch, Grant, Limits, Refusal, Role, VerifiedCertificate, fixtures,
};
use rota_dbqs::{
    Action, Call as Storage, Count, Message as Dbqs, ObjectName, Part, Record, Request,
};
use rota_kv::{Delete, Keys, Operation, Put, Txn};
use rota_node::{Call, Failure, Message};
use rota_sim::Host;
use rota_sim::adversary::{Act, Adversary};
use rota_sim::workload::{bytes, keys};

use crate::stage::{A_WHILE, Stage, steady};

const OVER_QUOTA: Result<(), Failure> = Err(Failure::Refused(Refusal::OverQuota));

impl Stage {
    fn call_as(&mut self, client: Host, call: Call) -> Result<(), Failure> {
        self.world.call(client, call, A_WHILE).unwrap().map(drop)
    }

    fn with_quota(quota_bytes: u64) -> (Self, Host) {
        let mut stage = Self::with(4, steady());
        let limits = Limits { quota_bytes: Some(quota_bytes), ..Limits::default() };
        let client = stage.world.add_limited_client(Role::Writer, limits).unwrap();
        (stage, client)
    }

    /// Sends a write to every replica, past the protocol.
    fn push(&mut self, from: Host, item: &Record) {
        let group = self.config().group_for(item.key()).unwrap();
        for to in group.keys().map(|key| self.world.host_of(key).unwrap()).collect::<Vec<_>>() {
            let request = Request { id: 0, group: group.id, action: Action::Write(item.clone()) };
            self.world.forge(from, to, Message::Dbqs(Dbqs::Requests(vec![request])));
        }
        self.wait();
    }
}

#[test]
fn a_co_writer_holds_an_object_for_one_epoch_and_once_it_is_revoked_never_again() {
    let mut stage = Stage::with(4, steady());
    let [hostile, accomplice] =
        [Role::Writer, Role::Reader].map(|r| stage.world.add_client(r).unwrap());
    let (author, admin) =
        (fixtures::author(&stage.world.genesis, hostile, Role::Writer), stage.admin);
    let writers = [hostile, admin].map(|client| stage.world.member(client).key);
    let name = ObjectName::new("shared".into(), writers.into()).unwrap();
    let highest =
        |epoch| Record::object(&author, name.clone(), Count { epoch, counter: u64::MAX }, None);
    let put = || Call::Dbqs(Storage::PutObject(name.clone(), Some(bytes(1))));

    stage.push(hostile, &highest(Epoch(u64::MAX)));
    assert_eq!(stage.call_as(admin, put()), Ok(()));
    stage.push(hostile, &highest(stage.config().epoch()));
    assert_eq!(stage.call_as(admin, put()), Err(Failure::Frozen(writers[0])));

    stage.submit(Grant::Revoke { key: writers[0] });
    stage.wait();
    stage.push(accomplice, &highest(stage.config().epoch()));
    assert_eq!(stage.call_as(admin, put()), Ok(()));
    stage.push(accomplice, &highest(Epoch(stage.config().epoch().0 - 1)));
    let found = stage.call(Call::Dbqs(Storage::GetObject(name.clone())));
    assert!(matches!(found, Ok(rota_node::Answer::Value(Some(_)))), "{found:?}");
}

#[test]
fn a_quota_on_blobs_and_objects_holds_through_restarts_and_handovers_and_a_delete_makes_room() {
    let (mut stage, client) = Stage::with_quota(100_000);
    let name = ObjectName::new("mine".into(), [stage.world.member(client).key].into()).unwrap();
    let put = |size: Option<usize>| {
        Call::Dbqs(Storage::PutObject(name.clone(), size.map(|size| vec![0; size].into())))
    };
    let chunk =
        |fill| Call::Dbqs(Storage::PutChunk(rota_dbqs::Chunk::new(vec![fill; 30_000].into())));
    for (call, outcome) in [
        (put(Some(60_000)), Ok(())),
        (chunk(1), Ok(())),
        (chunk(2), OVER_QUOTA),
        (chunk(1), Ok(())),
        (put(Some(60_000)), Ok(())),
        (put(Some(70_000)), OVER_QUOTA),
    ] {
        assert_eq!(stage.call_as(client, call), outcome);
    }
    for founder in 0..4 {
        stage.replace(founder);
        stage.calm_down();
    }
    stage.restart(stage.world.nodes().collect::<Vec<_>>());
    assert_eq!(stage.call_as(client, chunk(2)), OVER_QUOTA);
    assert_eq!(stage.call_as(stage.admin, chunk(3)), Ok(()));
    assert_eq!([put(None), chunk(2)].map(|call| stage.call_as(client, call)), [Ok(()), Ok(())]);
}

#[test]
fn a_quota_on_keys_moves_with_its_items_and_is_given_back_by_deleting_and_compacting() {
    let (mut stage, client) = Stage::with_quota(20 << 20);
    let txn = |op: rota_kv::Op| keys::execute(0, &Operation::Txn(Txn::new().then(op)));
    let put = |key| txn(Put::new([key], vec![key; 1 << 20]).into());
    // A large value is stored once, and so counts once.
    let fitting = (0..).take_while(|&key| stage.call_as(client, put(key)).is_ok()).count();
    assert_eq!((fitting, stage.count_keys().is_ok()), (19, true));

    stage.replace(0);
    stage.calm_down();
    assert_eq!(stage.call_as(client, put(19)), OVER_QUOTA);
    assert_eq!(stage.call_as(client, txn(Delete::new(Keys::prefix("")).into())), Ok(()));
    assert_eq!(stage.call_as(client, put(19)), OVER_QUOTA);
    assert_eq!(
        stage.call_as(client, keys::execute(0, &Operation::Compact { revision: 21 })),
        Ok(())
    );
    // The values go with the deletion's events, which the compaction comes to in a later slice.
    stage.wait();
    assert_eq!(stage.call_as(client, put(19)), Ok(()));
}

#[test]
fn a_client_with_a_quota_cannot_start_items_without_end() {
    let (mut stage, client) = Stage::with_quota(200 << 10);
    let touch = |keyspace| keys::execute(keyspace, &Operation::Txn(Txn::new()));
    let started = (0..100).filter(|&keyspace| stage.call_as(client, touch(keyspace)).is_ok());
    // Three in each of the four groups.
    assert_eq!(started.count(), 12);
}

#[test]
fn a_member_cannot_pass_off_chunks_that_no_writer_stored() {
    let mut stage = Stage::new(4);
    stage.put_chunks(0..1);
    let (cluster, key) = (stage.config().cluster(), fixtures::key(1));
    let certificate_body = fixtures::credential(&stage.world.genesis, 1, Role::Writer).body.clone();
    let credential = VerifiedCertificate::sign(&key, cluster, certificate_body).into_signed();
    let item = Record::chunk(&Author { cluster, key, credential }, rota_dbqs::Chunk::new(bytes(7)));
    let junk = item.key();

    let tap = stage.lose(|from, _, message| {
        from == 1 && matches!(message, Message::Dbqs(Dbqs::Pulled { .. }))
    });
    let (mut answered, mut offered) = (0, 0);
    while offered < 3 {
        stage.world.run_for(std::time::Duration::from_millis(1)).unwrap();
        let pulls = tap.collect(|from, to, message| match *message {
            Message::Dbqs(Dbqs::Pull { id, group, source, want }) if to == 1 => {
                Some((from, id, group, source, want))
            }
            _ => None,
        });
        for &(from, id, group, source, want) in
            &pulls[std::mem::replace(&mut answered, pulls.len())..]
        {
            let part = match want {
                rota_dbqs::Want::Record(_) => Part::Record(Some(item.clone())),
                _ => Part::Listings(vec![rota_dbqs::Listing {
                    key: junk,
                    version_tag: None,
                    bytes: 8,
                }]),
            };
            offered += usize::from(matches!(part, Part::Record(_)));
            stage.world.inject(
                1,
                from,
                Message::Dbqs(Dbqs::Pulled {
                    id,
                    group,
                    source,
                    horizon: Default::default(),
                    part,
                }),
            );
        }
        assert!(stage.world.now().0.as_secs() < 120, "nobody asked for it");
    }
    stage.wait();
    let stored: std::collections::BTreeSet<Digest> =
        (0..4).flat_map(|node| stage.items(node)).collect();
    assert_eq!(stored, [rota_dbqs::chunk_key(&bytes(0))].into());
}

#[test]
fn a_liar_that_alone_holds_a_version_past_its_writers_quota_stops_no_read() {
    let (mut stage, client) = Stage::with_quota(10_000);
    let limits = Limits { quota_bytes: Some(10_000), ..Limits::default() };
    let credential =
        fixtures::certificate(&stage.world.genesis, fixtures::client(client, Role::Writer, limits));
    let author = Author {
        credential: credential.into_signed(),
        ..fixtures::author(&stage.world.genesis, client, Role::Writer)
    };
    let name = ObjectName::new("mine".into(), [author.key.public()].into()).unwrap();
    let item =
        Record::object(&author, name.clone(), Count::default(), Some(vec![0; 100_000].into()));

    struct Hoarder(Record);
    impl Adversary for Hoarder {
        fn send(&mut self, _: Host, mut message: Message, _: &mut Act) -> Option<Message> {
            if let Message::Dbqs(Dbqs::Replies(replies)) = &mut message {
                replies[0].1 = rota_dbqs::Reply::Record(self.0.clone());
            }
            Some(message)
        }
    }
    stage.world.corrupt(0, "hoarding", Box::new(Hoarder(item)));
    // Its reply is always among the first three.
    stage.world.delay(3, stage.admin, std::time::Duration::from_millis(30));
    let found = stage.call(Call::Dbqs(Storage::GetObject(name.clone())));
    assert!(matches!(found, Ok(rota_node::Answer::Value(None))), "{found:?}");
}
