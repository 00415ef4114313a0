//! An authority of k of n keys: what fewer than k can do, and what a rotation ends.

use std::time::Duration;

use rota_core::Consistency::Strong;
use rota_core::{
    Author, Certificate, ClusterVersion, CredentialId, Epoch, Extension, Grant, Hello, Limits,
    LinkId, Peer, Proof, Refusal, Role, Setting, Signers, Standing, codec, fixtures,
};
use rota_dbqs::table::{Cell, Columns, Row};
use rota_dbqs::{Action, Call as Storage, Chunk, Count, Record};
use rota_node::{Answer, Call, Failure, FenceMessage, Health, Message};
use rota_sim::Host;
use rota_sim::adversary::Thief;
use rota_sim::workload::bytes;

use crate::revocations::object_of;
use crate::stage::{A_WHILE, Stage, row, steady};

/// The signer whose key is stolen.
const STOLEN: usize = 2;

fn first() -> Signers {
    fixtures::signers(2, &[0, 1, STOLEN])
}

fn second() -> Signers {
    fixtures::signers(2, &[0, 1, 3])
}

fn refused(reason: Refusal) -> Result<(), Failure> {
    Err(Failure::BadCertificate(reason))
}

impl Stage {
    fn offer(&mut self, certificate: Certificate) -> Result<(), Failure> {
        self.call(Call::Submit(Box::new(certificate))).map(drop)
    }

    /// In the name of the present authority, signed by the signers `by`.
    fn signed_by_signers(&self, by: &[usize], grant: Grant) -> Certificate {
        fixtures::cosigned(&self.world.genesis, self.world.signers.as_ref(), by, grant)
    }

    /// The credential that the sole key gave a client.
    fn first_credential(&self, client: Host, role: Role) -> CredentialId {
        fixtures::credential(&self.world.genesis, client, role).id()
    }

    fn rotation(&self, signers: Signers, keep: &[CredentialId]) -> Grant {
        let keep = [keep, &[self.first_credential(self.admin, Role::Admin)]].concat();
        Grant::Rotate { signers, keep }
    }

    /// Keeps the admin's credential too, and returns once every node has the new Config.
    fn rotate(&mut self, signers: Signers, by: &[usize], keep: &[CredentialId]) {
        let rotation = self.signed_by_signers(by, self.rotation(signers.clone(), keep));
        self.offer(rotation).unwrap();
        self.until(|world| world.latest().unwrap().header().authority == signers.id());
        self.world.signers = Some(signers);
        self.calm_down();
    }

    fn with_signers() -> Self {
        let mut stage = Self::with(4, steady());
        stage.rotate(first(), &[0, 1, STOLEN], &[]);
        stage
    }

    fn standing(&self, host: Host, certificate: Certificate) -> Standing {
        let cluster = self.config().cluster();
        let hello = Hello { cluster, certificate: Some(certificate) };
        Peer::new(LinkId(0), fixtures::member(host).key, hello, cluster).standing(&self.config())
    }

    fn unleash(&mut self, stolen: &[usize], grants: &[Grant]) {
        let thief = Thief::new(&self.world.genesis, &first(), stolen, grants);
        self.world.corrupt(3, Thief::DEEDS, Box::new(thief));
        self.wait();
    }

    fn object_as(&mut self, reader: Host, writer: Host) -> Result<Option<bytes::Bytes>, Failure> {
        let read = Call::Dbqs(Storage::GetObject(object_of(writer)));
        self.world.call(reader, read, A_WHILE).unwrap().map(|answer| match answer {
            Answer::Value(value) => value,
            other => panic!("{other:?}"),
        })
    }

    /// Has the admin bring a version of the writer's object, signed for the current epoch.
    fn write_now(&mut self, writer: Host, value: u64) {
        let author = fixtures::author(&self.world.genesis, writer, Role::Writer);
        let count = Count { epoch: self.config().epoch(), counter: self.world.date().0 };
        let record = Record::object(&author, object_of(writer), count, Some(bytes(value)));
        self.tell_group(self.admin, record.key(), Action::Write(record));
    }
}

#[test]
fn one_stolen_signer_and_the_former_sole_key_get_nothing_obeyed_and_two_signers_do() {
    let mut stage = Stage::with_signers();
    let (genesis, before) = (stage.world.genesis.clone(), stage.config());
    let (victim, address) = (stage.world.member(0).key, fixtures::address(50));
    let orders = [
        Grant::Revoke { key: fixtures::member(50).key },
        Grant::Set { serial: 1, settings: vec![Setting::RemoveAfter(Duration::from_hours(7))] },
        Grant::Move { serial: 2, key: victim, address },
        Grant::Authority { key: fixtures::member(50).key },
        Grant::Label { serial: 3, key: victim, domain: fixtures::domain(0) },
        Thief::rotation(),
        Grant::Fence {},
    ];
    stage.unleash(&[STOLEN], &orders);
    assert!(stage.world.counted(Thief::DEEDS) > 50);
    assert_eq!(stage.config().epoch(), before.epoch(), "an epoch ends only for a change");
    assert!((0..4).all(|node| stage.world.health(node) == Some(Health::Ready)));

    for (grant, standing) in [
        (Grant::Admit(fixtures::admission(&genesis, 50)), Standing::Joiner),
        (fixtures::admission_to(&genesis, 50, 0), Standing::Joiner),
        (fixtures::client(50, Role::Admin, Limits::default()), Standing::Client(Role::Admin)),
        (fixtures::scoped_client(50, Role::Reader, &["read:kv"]), Standing::Scoped(Role::Reader)),
    ] {
        for forgery in Thief::forgeries(&genesis, &first(), &[STOLEN], &grant) {
            let standing = stage.standing(50, forgery.clone());
            assert!(matches!(standing, Standing::Stranger(_)), "{forgery:?}");
        }
        assert_eq!(stage.standing(50, stage.signed_by_signers(&[STOLEN, 0], grant)), standing);
    }

    // The control: the same adversary with a second key.
    stage.unleash(&[STOLEN, 0], &orders[..2]);
    assert!(stage.config().body().revoked.contains_key(&fixtures::member(50).key));
    assert_eq!(stage.config().settings().remove_after, Duration::from_hours(7));
    stage.unleash(&[STOLEN, 0], &[Grant::Fence {}]);
    assert!((0..3).all(|node| stage.world.health(node) == Some(Health::Fenced)));
}

#[test]
fn signatures_made_for_replaced_signers_count_for_nothing_under_the_next() {
    let mut stage = Stage::with_signers();
    let revocation = Grant::Revoke { key: fixtures::member(50).key };
    let mut unused = stage.signed_by_signers(&[0, 1], revocation.clone());
    stage.rotate(second(), &[0, 1, 3], &[]);
    assert_eq!(stage.offer(unused.clone()), refused(Refusal::FormerAuthority));

    let Proof::Joint(joint) = &mut unused.signature else { panic!("it has two signatures") };
    (joint.signers, unused.signer) = (Some(second()), second().id());
    assert_eq!(stage.offer(unused), refused(Refusal::Unknown));
    let with_former = stage.signed_by_signers(&[0, STOLEN], revocation.clone());
    assert_eq!(stage.offer(with_former), refused(Refusal::Unknown));
    let back = stage.signed_by_signers(&[0, 1, STOLEN], stage.rotation(first(), &[]));
    assert_eq!(stage.offer(back), refused(Refusal::Revoked));
    assert_eq!(stage.offer(stage.signed_by_signers(&[3, 0], revocation)), Ok(()));
}

#[test]
fn signers_change_only_by_a_rotation_that_the_new_ones_sign_and_no_sole_key_is_among_them() {
    let mut stage = Stage::with(4, steady());
    let unconfirmed = stage.signed_by_signers(&[0, 1], stage.rotation(first(), &[]));
    assert_eq!(stage.offer(unconfirmed), refused(Refusal::Unknown));
    let keys = vec![fixtures::authority().public(), fixtures::signer(0).public()];
    let with_sole_key = stage.rotation(Signers::new(keys, 2, 0).unwrap(), &[]);
    let rotation = stage.signed_by_signers(&[0], with_sole_key);
    assert_eq!(stage.offer(rotation), refused(Refusal::FormerAuthority));

    let data = codec::pack(&Some(first()));
    let extension = Extension { tag: Extension::SIGNERS, is_required: true, data };
    let setting = Grant::Set { serial: 1, settings: vec![Setting::Extension(extension)] };
    assert!(stage.offer(stage.signed_by_signers(&[], setting)).is_err());

    stage.rotate(first(), &[0, 1, STOLEN], &[]);
    let revocation = Grant::Revoke { key: fixtures::signer(STOLEN).public() };
    assert_eq!(
        stage.offer(stage.signed_by_signers(&[0, 1], revocation)),
        refused(Refusal::Unknown)
    );

    // Back to a sole key. Release 1's clients still could not read what has been written.
    let sole = fixtures::member(50).key;
    stage.offer(stage.signed_by_signers(&[0, 1], Grant::Authority { key: sole })).unwrap();
    stage.until(|world| world.latest().unwrap().header().authority == sole);
    assert_eq!(stage.config().header().signing_keys(), (vec![sole], 1));
    assert!(stage.config().header().extensions.has_required());
}

#[test]
fn the_former_sole_key_does_not_fence_a_founder_that_starts_again_from_the_genesis() {
    let mut stage = Stage::with_signers();
    let fence = fixtures::certificate(&stage.world.genesis, Grant::Fence {}).into_signed();
    stage.lose(|_, to, message| to == 0 && !matches!(message, Message::Fence(_)));
    stage.world.wipe(0);
    stage.world.start(0);
    stage.world.inject(3, 0, Message::Fence(FenceMessage::Raise(Box::new(fence))));
    stage.world.run_for(Duration::from_secs(1)).unwrap();
    assert_eq!(stage.world.node(0).unwrap().config().unwrap().epoch(), Epoch::GENESIS);
    assert_ne!(stage.world.health(0), Some(Health::Fenced));
    stage.calm_down();
}

#[test]
fn a_thief_cannot_use_up_the_room_for_a_rotation_or_swallow_a_certificate_by_its_serial() {
    let mut stage = Stage::with(4, steady());
    let filling = |count: u16| {
        let extension =
            |n| Extension { tag: 1000 + n, is_required: false, data: vec![0; 280].into() };
        Grant::Set {
            serial: 1,
            settings: (0..count).map(extension).map(Setting::Extension).collect(),
        }
    };
    assert_eq!(stage.offer(stage.signed_by_signers(&[], filling(57))), refused(Refusal::PastLimit));
    stage.submit(filling(56));
    stage.rotate(first(), &[0, 1, STOLEN], &[]);

    let address = fixtures::address(0);
    let set = |hours| Grant::Set {
        serial: 5,
        settings: vec![Setting::RemoveAfter(Duration::from_hours(hours))],
    };
    let moved = |address| Grant::Move { serial: 5, key: fixtures::member(0).key, address };
    for (grant, verdict) in [
        (set(7), Ok(())),
        (set(8), refused(Refusal::Superseded)),
        (set(7), Ok(())),
        (moved(fixtures::address(50)), refused(Refusal::Superseded)),
        (moved(address), Ok(())),
    ] {
        assert_eq!(stage.offer(stage.signed_by_signers(&[0, 1], grant)), verdict);
    }
}

#[test]
fn the_id_of_signers_in_the_place_of_a_sole_key_gives_them_nothing() {
    let mut stage = Stage::with(4, steady());
    stage.submit(Grant::Authority { key: first().id() });
    stage.until(|world| world.latest().unwrap().header().authority == first().id());
    stage.world.signers = Some(first());
    let revocation =
        stage.signed_by_signers(&[0, 1], Grant::Revoke { key: fixtures::member(50).key });
    assert_eq!(stage.offer(revocation), refused(Refusal::Unknown));
}

#[test]
fn a_client_of_release_1_is_refused_after_a_rotation_though_its_credential_is_kept() {
    let stage = Stage::with_signers();
    let (config, key) = (stage.config(), fixtures::member(stage.admin).key);
    let credential = fixtures::credential(&stage.world.genesis, stage.admin, Role::Admin);
    let hello = Hello { cluster: config.cluster(), certificate: Some(credential.into_signed()) };
    let mut peer = Peer::new(LinkId(0), key, hello, config.cluster());
    assert_eq!(peer.standing(&config), Standing::Client(Role::Admin));
    peer.support = Some(rota_core::Support::of_release_1());
    assert!(matches!(peer.standing(&config), Standing::Stranger(_)));
}

#[test]
fn a_cluster_at_version_1_takes_no_rotation_to_signers() {
    let mut stage = Stage::at_version(ClusterVersion::V1, 4, steady());
    let rotation = stage.signed_by_signers(&[0, 1, STOLEN], stage.rotation(first(), &[]));
    assert_eq!(stage.offer(rotation), refused(Refusal::NeedsRaise));
}

#[test]
fn a_rotation_ends_the_credentials_that_it_does_not_keep_and_what_they_wrote_stays() {
    let mut stage = Stage::with(4, steady());
    let [kept, dropped] = [(); 2].map(|()| stage.world.add_client(Role::Writer).unwrap());
    stage.write_now(dropped, 1);
    // So many that a new client has to fetch the part of the Config that says which are kept.
    let others = (1000..1200).chain([kept]);
    let keep: Vec<_> = others.map(|host| stage.first_credential(host, Role::Writer)).collect();
    stage.rotate(first(), &[0, 1, STOLEN], &keep);

    let ended = Err(Failure::Refused(Refusal::FormerAuthority));
    assert_eq!(stage.object_as(dropped, dropped), ended);
    assert_eq!(stage.object_as(kept, dropped), Ok(Some(bytes(1))));
    stage.write_now(kept, 2);
    stage.write_now(dropped, 3);

    // The second rotation lists the one that has ended, and leaves out the one that was kept.
    let keep = [stage.first_credential(dropped, Role::Writer)];
    stage.rotate(second(), &[0, 1, 3], &keep);
    assert!(stage.config().has_ended(keep[0]));
    assert_eq!(stage.object_as(dropped, dropped), ended);
    assert_eq!(stage.object_as(kept, kept), ended);

    for node in 0..3 {
        let revocation = Grant::Revoke { key: stage.world.member(node).key };
        stage.offer(stage.signed_by_signers(&[1, 3], revocation)).unwrap();
        stage.join();
        stage.calm_down();
    }
    let reader = stage.world.add_client(Role::Reader).unwrap();
    assert_eq!(stage.object_as(reader, dropped), Ok(Some(bytes(1))));
    assert_eq!(stage.object_as(reader, kept), Ok(Some(bytes(2))));
}

#[test]
fn no_client_gets_in_what_is_signed_with_a_credential_that_the_former_key_mints() {
    let mut stage = Stage::with(4, steady());
    let writer = stage.world.add_client(Role::Writer).unwrap();
    stage.policy(&[writer]);
    let (epoch, genesis) = (stage.config().epoch(), stage.world.genesis.clone());
    stage.rotate(first(), &[0, 1, STOLEN], &[stage.first_credential(writer, Role::Writer)]);

    // For a key that has a kept credential, which is the control.
    let kept = fixtures::author(&genesis, writer, Role::Writer);
    let credential = fixtures::credential(&genesis, writer, Role::Admin).into_signed();
    for (author, stored) in [(Author { credential, ..kept.clone() }, 0), (kept, 3)] {
        let (stamp, value) = (stage.world.date(), Some(bytes(1)));
        let cells = Columns(vec![("a".into(), Cell { stamp, value: value.clone() })]);
        for record in [
            Record::object(&author, object_of(writer), Count { epoch, counter: stamp.0 }, value),
            Record::Row(Box::new(Row::signed(&author, epoch, row(Strong), cells))),
            Record::chunk(&author, Chunk::new(bytes(1))),
        ] {
            let key = record.key();
            let action = match record {
                Record::Row(row) => Action::Repair(row),
                other => Action::Write(other),
            };
            stage.tell_group(stage.admin, key, action);
        }
        stage.wait();
        assert!((0..4).all(|node| stage.items(node).len() == stored));
    }
}

#[test]
fn a_watch_that_has_waited_since_before_a_rotation_is_answered_only_if_it_is_kept() {
    for is_kept in [true, false] {
        let mut stage = Stage::with(4, steady());
        let is_answered = stage.is_watch_answered_after(|stage, reader| {
            let keep = [stage.first_credential(reader + usize::from(!is_kept), Role::Reader)];
            stage.rotate(first(), &[0, 1, STOLEN], &keep);
        });
        assert_eq!(is_answered, is_kept);
    }
}

#[test]
fn a_row_keeps_one_copy_of_a_credential_however_many_lists_of_signatures_it_comes_with() {
    let mut stage = Stage::with_signers();
    let writer = stage.world.add_client(Role::Writer).unwrap();
    stage.policy(&[writer]);
    for (column, by) in [("a", [0, 1]), ("b", [1, STOLEN]), ("c", [0, STOLEN])] {
        let grant = fixtures::client(writer, Role::Writer, Limits::default());
        let (cluster, credential) = (stage.config().cluster(), stage.signed_by_signers(&by, grant));
        let author = Author { cluster, key: fixtures::key(writer), credential };
        let cell = Cell { stamp: stage.world.date(), value: Some(bytes(1)) };
        let columns = Columns(vec![(column.into(), cell)]);
        let write = Box::new(Row::signed(&author, stage.config().epoch(), row(Strong), columns));
        stage.tell_group(stage.admin, row(Strong).key(), Action::Repair(write));
    }
    assert_eq!(stage.get_row(writer, Strong).unwrap().len(), 3);
    let disk = rota_core::Disk::new(stage.world.store(0));
    let copies: Vec<_> =
        rota_dbqs::stored_records(&disk).map(|it| it.credentials().len()).collect();
    assert_eq!(copies, [1]);
}
