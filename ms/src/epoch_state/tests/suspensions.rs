use rota_core::{ClusterVersion, Digest, InstanceName, Member, Quorums};
use rota_hotstuff::{Contradiction, Instance, Position, View};
use rota_threshold::Polynomial;

use super::*;
use crate::evidence::Evidence;

const LIAR: usize = 5;

impl Story {
    fn at_version_2(founders: usize, public: Commitment) -> Self {
        let genesis = Genesis { version: ClusterVersion::V2, ..Self::new(founders).genesis };
        let config = genesis.config();
        let mut header = Header { epoch: Epoch::FIRST, ..config.header().clone() };
        header.sharing.public = public;
        let config = Arc::new(Config::assemble(header, config.body().clone()));
        Self { epoch_state: EpochState::new(config), genesis, authority: fixtures::authority() }
    }

    /// Has a member bring two votes of `signer`'s from the committee of `epoch`, and returns whether
    /// they count.
    fn accuse(&mut self, signer: usize, epoch: Epoch, blocks: [u8; 2]) -> bool {
        let (config, name) = (self.config(), InstanceName::Committee(epoch));
        let (cluster, version) = (config.cluster(), config.version());
        let instance = Instance::new(cluster, name.id(cluster), Vec::new(), version);
        let [vote, other] = blocks.map(|block| {
            let position = Position { view: View::FIRST, n: 0 };
            let claim = rota_hotstuff::Claim::Vote { position, block: Digest([block; 32]) };
            (claim, instance.sign(&fixtures::key(signer), claim))
        });
        let contradiction = Contradiction { signer: key(signer), vote, other };
        let evidence = Evidence { instance: name, contradiction };
        self.epoch_state.execute(key(4), Operation::Evidence(Box::new(evidence)))
    }

    fn pardon(&mut self, signed_in: Epoch) -> Option<Result<(), Refusal>> {
        let certificate = fixtures::pardon(&self.genesis, LIAR, signed_in);
        self.epoch_state.execute(key(0), Operation::Certificate(certificate.clone()));
        self.epoch_state.accepted().verdict(&certificate)
    }

    fn liar(&self) -> Member {
        self.config().member(key(LIAR)).unwrap().clone()
    }

    /// Whether the liar is suspended, active and eligible.
    fn standing(&self) -> [bool; 3] {
        [self.config().header().is_suspended(key(LIAR)), self.liar().active, self.liar().eligible]
    }
}

const SUSPENDED: [bool; 3] = [true, false, false];
const FREE: [bool; 3] = [false, true, true];

fn with_a_suspended_member() -> Story {
    let mut story = Story::at_version_2(6, Commitment::default());
    assert!(story.accuse(LIAR, Epoch::FIRST, [1, 2]));
    assert!(!story.accuse(LIAR, Epoch::FIRST, [3, 4]), "the log takes evidence without end");
    assert!(story.epoch_state.has_changes());
    assert!(!story.next_epoch(&[]).body().handovers.is_empty());
    assert_eq!(story.standing(), SUSPENDED);
    story.settle(&[]);
    story
}

#[test]
fn only_true_evidence_against_a_member_counts_and_none_at_version_1() {
    let mut story = Story::at_version_2(6, Commitment::default());
    assert!(!story.accuse(LIAR, Epoch::FIRST, [1, 1]));
    assert!(!story.accuse(77, Epoch::FIRST, [1, 2]));
    // No pardon could cover it.
    assert!(!story.accuse(LIAR, Epoch(2), [1, 2]));
    assert!(!story.epoch_state.has_changes());

    let mut old = Story::new(6);
    assert!(!old.accuse(LIAR, Epoch::FIRST, [1, 2]));
    old.witness(Claim::Lied(key(LIAR)));
    assert_eq!(old.pardon(Epoch::FIRST), Some(Err(Refusal::NeedsRaise)));
    assert!(old.next_epoch(&[]).header().extensions.is_empty());
}

#[test]
fn a_lie_without_proof_takes_more_seats_than_can_be_faulty() {
    let mut story = Story::at_version_2(6, Commitment::default());
    let claim = || Operation::Witness(Claim::Lied(key(LIAR)));
    // One seat twice, and a member without a seat.
    [0, 0, 4].into_iter().for_each(|n| _ = story.epoch_state.execute(key(n), claim()));
    story.next_epoch(&[]);
    assert_eq!(story.standing(), FREE);
    (0..4).for_each(|n| _ = story.epoch_state.execute(key(n), claim()));
    story.next_epoch(&[]);
    assert_eq!(story.standing(), SUSPENDED);
}

#[test]
fn no_reconnection_replacement_or_eviction_ends_a_suspension_and_a_revocation_does() {
    let mut story = with_a_suspended_member();
    story.witness(Claim::Reconnect(key(LIAR)));
    assert!(!story.epoch_state.has_changes());
    story.settle(&[]);
    assert_eq!(story.standing(), SUSPENDED);

    let (old, new) = (story.liar().contact.id.incarnation, Incarnation([9; 16]));
    story.epoch_state.execute(key(LIAR), Operation::Replace { old, new });
    story.settle(&[]);
    assert_eq!((story.standing(), story.liar().contact.id.incarnation), (SUSPENDED, new));

    assert!(story.settle(&[LIAR]).member(key(LIAR)).is_some());
    assert_eq!(story.standing(), SUSPENDED);

    story.submit(Grant::Revoke { key: key(LIAR) });
    let last = story.settle(&[]);
    assert!(last.member(key(LIAR)).is_none() && !last.header().is_suspended(key(LIAR)));
}

#[test]
fn a_suspension_is_listed_at_once_and_ends_no_group_that_has_not_settled() {
    let mut story = Story::at_version_2(6, Commitment::default());
    story.join(6);
    let joined = story.next_epoch(&[]);
    assert!(story.accuse(LIAR, Epoch::FIRST, [1, 2]));
    assert_eq!(story.next_epoch(&[]).body().handovers, joined.body().handovers);
    assert_eq!(story.standing(), [true, true, false]);
    // Its answers to probes do not cancel the change that waits.
    story.witness(Claim::Reconnect(key(LIAR)));
    story.settle(&[]);
    assert_eq!(story.standing(), SUSPENDED);
}

#[test]
fn evidence_counts_once_and_so_does_a_pardon() {
    let mut story = with_a_suspended_member();
    let signed_in = story.config().epoch();
    assert_eq!(story.pardon(Epoch::FIRST), Some(Err(Refusal::NotSuspended)));
    assert_eq!(story.pardon(signed_in), Some(Ok(())));
    story.witness(Claim::Reconnect(key(LIAR)));
    story.settle(&[]);
    assert_eq!(story.standing(), FREE);
    assert_eq!(story.pardon(signed_in), Some(Ok(())), "a retry fails");

    story.settle(&[]);
    assert!(!story.accuse(LIAR, Epoch::FIRST, [1, 2]));
    assert!(!story.accuse(LIAR, signed_in, [3, 4]));
    assert!(story.accuse(LIAR, signed_in.next(), [1, 2]));
    story.settle(&[]);
    assert_eq!(story.pardon(signed_in), Some(Err(Refusal::NotSuspended)));
    story.settle(&[]);
    assert_eq!(story.standing(), SUSPENDED);
}

#[test]
fn a_false_coin_suspends_its_seat_and_the_true_one_none_though_it_is_outvoted() {
    let polynomial =
        Polynomial::random(None, Quorums::tolerating(1), &mut *fixtures::env(0).entropy);
    for (liars, suspended) in [(1, vec![key(0)]), (2, vec![])] {
        let mut story = Story::at_version_2(6, polynomial.commit());
        let config = story.config();
        let toss = Toss::message(config.cluster(), config.epoch(), 0);
        let shares = (0..3).map(|seat| (seat, rota_threshold::sign(&polynomial.point(seat), toss)));
        let genuine =
            rota_threshold::combine(&polynomial.commit(), toss, &shares.collect()).unwrap();
        story.stop(&[]);
        for seat in [2, 0, 1] {
            let coin = if seat < liars { COIN } else { genuine };
            let claim = Operation::Witness(Claim::Coin { attempt: 0, coin });
            let request = Request::sign(claim, &fixtures::key(seat), &config).into_signed();
            assert!(story.epoch_state.execute_signed(request));
        }
        let found = story.epoch_state.accepted().suspensions().iter().map(|(key, _)| key);
        assert_eq!(found.collect::<Vec<_>>(), suspended);
        // The liar knew the coin, and has had no say in what it draws from.
        assert_eq!(story.epoch_state.dealing().unwrap().plan.body.ring, config.body().ring);
    }
}
