//! What `document` tries besides: an evidence file, and the proof and the list of suspensions in it.
//! Whoever makes up a whole cluster can sign any bytes as those.

use std::sync::LazyLock;

use rota_core::{Role, Settings, Suspensions, codec, document};
use rota_ms::{Dossier, EvidenceFile, Proof};
use rota_node::{Answer, Call};
use rota_sim::adversary::Liar;
use rota_sim::{Verdict, World};

use crate::decode;

static DOSSIERS: LazyLock<[Dossier; 3]> = LazyLock::new(|| {
    [Liar::DoubleVoter, Liar::BadDealer, Liar::Grinder].map(|it| catch(it).expect("it is caught"))
});

fn catch(liar: Liar) -> Verdict<Dossier> {
    let second = std::time::Duration::from_secs(1);
    let mut world = World::new(0, 4, Settings { epoch: second, ..Settings::brisk() });
    liar.take_over(0, &mut world);
    let (client, key) = (world.add_client(Role::Reader)?, world.member(0).key);
    world.run_until("a suspension", |it| {
        it.latest().is_some_and(|it| it.header().is_suspended(key))
    })?;
    match world.call(client, Call::Evidence(key), 20 * second)? {
        Ok(Answer::Evidence(Some(file))) => Ok(file.dossier()?),
        other => Err(format!("{other:?}")),
    }
}

pub(crate) fn feed(bytes: &[u8]) -> bool {
    let is_suspected = |member| DOSSIERS.iter().any(|it| it.member == member);
    let file = document::parse::<EvidenceFile>(bytes).ok().and_then(|file| file.verify(None).ok());
    assert!(file.is_none_or(|finding| is_suspected(finding.member)), "a file frames a member");
    let proof = decode::<Proof>(bytes).and_then(|proof| {
        let Dossier { member, signed, .. } = &DOSSIERS[0];
        let other = rota_core::fixtures::member(1).key;
        assert_eq!(proof.offence(other, &signed.header), None, "a proof frames a member");
        proof.offence(*member, &signed.header)
    });
    file.is_some() || proof.is_some() || decode::<Suspensions>(bytes).is_some()
}

pub(crate) fn samples() -> impl Iterator<Item = Vec<u8>> {
    let proofs = DOSSIERS.iter().flat_map(|it| &it.proof).map(|proof| proof.to_vec());
    let file = document::render(&EvidenceFile::new(&DOSSIERS[0])).into_bytes();
    proofs.chain([file, codec::pack(&DOSSIERS[0].signed.header.suspensions()).to_vec()])
}
