//! A member that has stolen keys of the authority: the former sole key, and some signers'. In each
//! epoch it makes every certificate that those allow, however malformed, and sends it where it would act.

use rota_core::{Certificate, Epoch, Genesis, Grant, Joint, Proof, Signature, Signers, fixtures};
use rota_ms::Operation;
use rota_node::{FenceMessage, Message};

use super::{Act, Adversary};
use crate::Host;

/// The signer whose key is the thief's own, and in no true authority.
const OWN: usize = 77;

pub struct Thief {
    certificates: Vec<Certificate>,
    /// In which it last sent them.
    epoch: Option<Epoch>,
}

impl Thief {
    pub const DEEDS: &str = "certificates made with stolen keys";

    /// It wants `grants` obeyed, and has the keys of the signers `stolen`.
    pub fn new(genesis: &Genesis, signers: &Signers, stolen: &[usize], grants: &[Grant]) -> Self {
        let forged = grants.iter().flat_map(|it| Self::forgeries(genesis, signers, stolen, it));
        Self { certificates: forged.collect(), epoch: None }
    }

    /// A rotation to keys that the thief has made, and can sign for.
    pub fn rotation() -> Grant {
        Grant::Rotate { signers: fixtures::signers(1, &[OWN, OWN + 1]), keep: Vec::new() }
    }

    /// Every way that it knows to make a certificate of `grant`.
    pub fn forgeries(
        genesis: &Genesis,
        signers: &Signers,
        stolen: &[usize],
        grant: &Grant,
    ) -> Vec<Certificate> {
        let cluster = genesis.cluster();
        let consenting = if grant.new_signers().is_some() { &[OWN, OWN + 1][..] } else { &[] };
        let by = [stolen, consenting].concat();
        let plain = fixtures::cosigned(genesis, Some(signers), &by, grant.clone());
        let changed = |change: &dyn Fn(&mut Joint)| {
            let mut certificate = plain.clone();
            if let Proof::Joint(joint) = &mut certificate.signature {
                change(joint);
                joint.signatures.sort_by_key(|it| it.key);
            }
            certificate
        };
        let with_key = |key| {
            let mut certificate = plain.clone();
            certificate.cosign(&key, cluster);
            certificate
        };

        let thiefs = fixtures::signer(stolen[0]);
        let (lowered, own) = (
            Signers::new(signers.keys().into(), 1, 0).expect("they are signers already"),
            fixtures::signers(1, &[stolen[0], OWN + 2]),
        );
        let mut forgeries = vec![
            fixtures::cosigned(genesis, None, consenting, grant.clone()),
            Certificate::start(&thiefs, cluster, None, plain.body.clone()),
            fixtures::cosigned(genesis, Some(&own), &by, grant.clone()),
            with_key(fixtures::authority()),
            with_key(fixtures::signer(OWN + 2)),
            changed(&|joint| joint.signers = Some(lowered.clone())),
            changed(&|joint| joint.signers = None),
            changed(&|joint| joint.signatures.extend(joint.signatures.clone())),
        ];
        // Under an honest signer's key: noise, and what that signer did sign for something else.
        let honest = (0..OWN).find(|n| {
            !stolen.contains(n) && signers.keys().contains(&fixtures::signer(*n).public())
        });
        let other = Grant::Revoke { key: fixtures::member(999).key };
        let other = honest.map(|n| fixtures::cosigned(genesis, Some(signers), &[n], other));
        if let Some(Proof::Joint(other)) = other.map(|it| it.signature) {
            let mut borrowed = other.signatures[0];
            forgeries.push(changed(&|joint| joint.signatures.push(borrowed)));
            borrowed.signature = Signature([7; 64]);
            forgeries.push(changed(&|joint| joint.signatures.push(borrowed)));
        }
        forgeries.push(plain);
        forgeries
    }
}

impl Adversary for Thief {
    fn receive(&mut self, _: Host, message: Message, act: &mut Act) -> Option<Message> {
        let config = act.config.clone();
        if self.epoch.replace(config.epoch()) != Some(config.epoch()) {
            for certificate in self.certificates.clone() {
                if certificate.body.grant == (Grant::Fence {}) {
                    let fence = Message::Fence(FenceMessage::Raise(Box::new(certificate)));
                    act.broadcast(config.members().map(|member| member.key()), &fence);
                } else {
                    act.submit(Operation::Certificate(certificate));
                }
                act.lie(());
            }
        }
        Some(message)
    }
}
