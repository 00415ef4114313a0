//! The offline authority's certificates, as the committee executes them: revocations, settings,
//! moves, labels, and the rotation of the authority's own key.

use rota_core::{
    Certificate, Change, Extension, Extensions, Grant, MAX_FORMER_AUTHORITIES, MAX_REVOKED,
    MobileTerms, PublicKey, Refusal, Setting, Settings,
};

use super::{Accepted, MAX_WAITING, Verdict};
use crate::epoch_state::handover_limit::may_end_all_groups;

impl Accepted {
    /// The answer to a submitted certificate; `None` if it is acceptable and has yet to be
    /// executed. A certificate that is already in force counts as accepted, so that a retry
    /// succeeds.
    pub(in crate::epoch_state) fn verdict(&self, certificate: &Certificate) -> Option<Verdict> {
        let verified = certificate.clone().verify(self.config.cluster());
        let honoured = verified.map_or(Err(Refusal::Unknown), |c| self.config.honours(&c));
        let grant = &certificate.body.grant;
        if let (Ok(()), &Grant::Pardon { key }) = (honoured, grant) {
            return self.verdict_on_pardon(key, certificate.body.first_epoch);
        }
        if honoured != Err(Refusal::Unknown) && self.is_in_force(grant) {
            return Some(if self.only_shares_serial(grant) {
                Err(Refusal::Superseded)
            } else {
                Ok(())
            });
        }
        honoured.err().or_else(|| self.objection(grant)).map(Err)
    }

    fn is_in_force(&self, grant: &Grant) -> bool {
        match grant {
            Grant::Revoke { key } => self.is_revoked(*key),
            Grant::Set { serial, .. } | Grant::Move { serial, .. } => {
                *serial == self.carry_over.serial
            }
            Grant::Label { serial, key, domain } => {
                *serial <= self.carry_over.serial && self.domain(*key) == Some(domain)
            }
            Grant::Authority { key } => *key == self.authority,
            Grant::Rotate { signers, .. } => signers.id() == self.authority,
            Grant::Admit(_)
            | Grant::AdmitTo { .. }
            | Grant::Client { .. }
            | Grant::ScopedClient { .. }
            | Grant::Fence {}
            | Grant::Pardon { .. }
            | Grant::Extension(_) => false,
        }
    }

    /// Whether the last serial came from another certificate than `grant`. One signer can copy an
    /// urgent certificate's serial into a harmless one, and the urgent one must not then look accepted.
    fn only_shares_serial(&self, grant: &Grant) -> bool {
        let is_in_effect = match grant {
            Grant::Set { settings, .. } => {
                self.carry_over.settings.with(settings) == self.carry_over.settings
                    && self.extended(settings).is_ok_and(|it| it.are_same_as(&self.extensions))
            }
            Grant::Move { key, address, .. } => {
                self.config.address(*key) == Some(address)
                    || self.waiting(*key).any(|it| matches!(it, Change::Move(to) if to == address))
            }
            _ => true,
        };
        !is_in_effect && self.config.header().extensions.signers().is_some()
    }

    /// Why `grant`, which the authority did sign, cannot be executed; `None` if it can.
    fn objection(&self, grant: &Grant) -> Option<Refusal> {
        let header = self.config.header();
        let revoked = self.config.body().revoked.len() + self.revoked.len();
        Some(match grant {
            // These are shown to nodes, and are not for the committee to execute.
            Grant::Admit(_)
            | Grant::AdmitTo { .. }
            | Grant::Client { .. }
            | Grant::ScopedClient { .. }
            | Grant::Fence {} => Refusal::Unknown,
            Grant::Extension(_) => Refusal::NeedsNewerRota,
            Grant::Revoke { key } if [header.authority, self.authority].contains(key) => {
                Refusal::Unknown
            }
            Grant::Revoke { key } if self.is_signer(*key) => Refusal::Unknown,
            Grant::Revoke { .. } if revoked >= MAX_REVOKED => Refusal::PastLimit,
            Grant::Revoke { key } | Grant::Move { key, .. }
                if self.carry_over.changes.len() >= 2 * MAX_WAITING && self.config.lists(*key) =>
            {
                Refusal::PastLimit
            }
            // [S4] Settings and moves apply only if they are newer than the last.
            Grant::Set { serial, .. } | Grant::Move { serial, .. }
                if *serial < self.carry_over.serial =>
            {
                Refusal::Superseded
            }
            Grant::Set { settings, .. }
                if !self.allows(self.carry_over.settings.with(settings)) =>
            {
                Refusal::PastLimit
            }
            Grant::Set { settings, .. } => {
                let wanted = self.carry_over.settings.with(settings);
                return (self.extended(settings).err())
                    .or_else(|| self.objection_to_modes(wanted))
                    .or_else(|| self.objection_to_domains(settings));
            }
            // [S4] An old label must not put a member back into its former domain.
            Grant::Label { serial, .. } if *serial <= self.carry_over.serial => Refusal::Superseded,
            Grant::Label { key, domain, .. } => return self.objection_to_label(*key, domain),
            Grant::Move { key, .. } if self.config.member(*key).is_none() => Refusal::NoMember,
            Grant::Rotate { signers, .. } => {
                let of_id = self.objection(&Grant::Authority { key: signers.id() });
                return of_id.or_else(|| self.objection_to_signers(signers));
            }
            Grant::Authority { key } if self.is_revoked(*key) => Refusal::Revoked,
            // [S4] A key that came back would bring its certificates back with it.
            Grant::Authority { key }
                if header.is_or_was_authority(*key) || self.authority != header.authority =>
            {
                Refusal::Superseded
            }
            Grant::Authority { .. }
                if header.former_authorities.len() >= MAX_FORMER_AUTHORITIES =>
            {
                Refusal::PastLimit
            }
            _ => return None,
        })
    }

    /// Whether the `wanted` settings are within their limits, and any change of `f` could be
    /// carried out.
    fn allows(&self, wanted: Settings) -> bool {
        let keeps_groups =
            [self.config.settings().f, self.carry_over.settings.f].contains(&wanted.f);
        wanted.check().is_ok() && (keeps_groups || may_end_all_groups(&self.config))
    }

    fn objection_to_modes(&self, wanted: Settings) -> Option<Refusal> {
        let (old, new) = (MobileTerms::of(self.config.settings()), MobileTerms::of(&wanted));
        let needed = wanted.members_for_modes();
        if self.config.settings().f_attested > 0 && wanted.f_attested == 0 {
            return Some(Refusal::StaysOn);
        }
        if old.zip(new).is_some_and(|(old, new)| old != new) {
            return Some(Refusal::InUse);
        }
        (needed > self.config.size()).then_some(Refusal::TooFewMembers(needed as u16))
    }

    /// The next header's extensions, once `settings` have been applied.
    fn extended(&self, settings: &[Setting]) -> Result<Extensions, Refusal> {
        let version = Setting::version_among(settings).unwrap_or(self.version());
        if version < self.version() {
            return Err(Refusal::VersionFalls);
        }
        if settings.iter().any(|setting| setting.version() > version) {
            return Err(Refusal::NeedsRaise);
        }
        let mut extensions = self.extensions.clone();
        extensions.raise(version, self.config.epoch().next());
        if Setting::domains_among(settings) == Some(true) && !extensions.has_domains() {
            extensions.set_domains(None);
        }
        for setting in settings {
            match setting {
                // These would get round the committee's checks. [S67] Only a rotation changes the signers.
                Setting::Extension(it) if Extension::OF_COMMITTEE.contains(&it.tag) => {
                    return Err(Refusal::NeedsNewerRota);
                }
                // Every seat stores a later release's setting alike, whether it knows the tag or not.
                Setting::Extension(it) if it.is_understood() => {
                    extensions.set(it.clone());
                }
                Setting::Extension(_) => return Err(Refusal::NeedsNewerRota),
                Setting::FMs(_) => extensions.remove(Extension::AUTO_COMMITTEE),
                _ => {}
            }
        }
        extensions.are_within_limits().then_some(extensions).ok_or(Refusal::PastLimit)
    }

    pub(super) fn is_revoked(&self, key: PublicKey) -> bool {
        self.config.body().revoked.contains_key(&key) || self.revoked.contains(&key)
    }

    /// Executes a grant to which there is no objection.
    pub(super) fn obey(&mut self, grant: Grant) {
        match grant {
            Grant::Revoke { key } => {
                self.revoked.insert(key);
                if self.config.member(key).is_some() {
                    self.carry_over.changes.push((key, Change::Revoke));
                } else {
                    self.carry_over.changes.retain(|&(joiner, _)| joiner != key);
                }
            }
            Grant::Set { serial, settings } => {
                self.extensions = self.extended(&settings).expect("there was no objection");
                self.carry_over.settings = self.carry_over.settings.with(&settings);
                self.carry_over.serial = serial;
            }
            Grant::Move { serial, key, address } => {
                self.carry_over.changes.push((key, Change::Move(address)));
                self.carry_over.serial = serial;
            }
            Grant::Label { serial, key, domain } => {
                self.labels.insert(key, domain);
                self.carry_over.serial = serial;
            }
            Grant::Authority { key } => {
                self.authority = key;
                self.extensions.set_signers(None);
            }
            Grant::Rotate { signers, keep } => self.rotate(&signers, &keep),
            Grant::Pardon { key } => self.suspensions.pardon(key, self.config.epoch().next()),
            Grant::Admit(_)
            | Grant::AdmitTo { .. }
            | Grant::Client { .. }
            | Grant::ScopedClient { .. }
            | Grant::Fence {}
            | Grant::Extension(_) => {}
        }
    }
}
