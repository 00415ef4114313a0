//! What an operator does. This file changes the membership and the settings, `tables` changes tables'
//! policies, and the module `backup` adds backing up and restoring.

mod tables;

use rota_core::files::CertificateFile;
use rota_core::{Certificate, ClusterVersion, Grant, Refusal, Role, document};
use rota_node::{Call, Failure, Order};

use crate::error::fixed;
use crate::{Client, Error};

/// A handle on what an operator does. The cluster refuses its changes unless the client's profile has
/// the admin role.
#[derive(Clone, Debug)]
pub struct Admin(pub(crate) Client);

impl Client {
    /// The handle on what an operator does. Any client can make one; the cluster checks the role.
    pub fn admin(&self) -> Admin {
        Admin(self.clone())
    }
}

impl Admin {
    /// Begins a round of proactive recovery, unless one is under way: each member in turn gives up its
    /// store, and rebuilds it from its groups. Returns what
    /// [`Status::recoveries`](crate::Status::recoveries) will be once the round has ended.
    pub async fn refresh(&self) -> Result<u64, Error> {
        let round = self.0.status().await?.recoveries + 1;
        self.0.call(Call::Order(Order::Refresh(round)), 0).await.map(|_| round)
    }

    /// Submits the contents of a file made by `rota authority revoke`, `pardon`, `set`, `move`, `label` or `rotate`.
    /// It returns once the committee has accepted the change for good; the
    /// next epoch shows it. Submitting one that is in force already succeeds and changes nothing.
    /// One that has too few signatures ends with [`Error::Refused`].
    ///
    /// A raise of the cluster's version ends with [`Error::Unsupported`], which names the nodes, unless every
    /// active member reports that it supports the version.
    pub async fn submit(&self, certificate: &[u8]) -> Result<(), Error> {
        let CertificateFile { cluster, certificate, .. } = document::parse(certificate)
            .map_err(|error| Error::invalid(format!("the certificate {error}")))?;
        if cluster != self.0.cluster {
            return Err(Error::from_failure(Failure::BadCertificate(Refusal::Foreign)));
        }
        certificate
            .check_complete()
            .map_err(|it| Error::Refused(format!("{}{it}", fixed::CERTIFICATE)))?;
        let place = match certificate.body.grant {
            Grant::Admit(_) | Grant::AdmitTo { .. } => {
                Some("an admission goes to `rota node run --cert`")
            }
            Grant::Client { .. } | Grant::ScopedClient { .. } => {
                Some("a credential goes to `rota client profile --cert`")
            }
            Grant::Fence {} => Some("a recovery certificate goes to `rota node salvage --cert`"),
            _ => None,
        };
        if let Some(place) = place {
            return Err(Error::invalid(format!("that certificate is not one to submit; {place}")));
        }
        // Seats of release 1 could not read it, and would leave it unanswered.
        if certificate.is_joint() && self.0.latest().await?.0.version() < ClusterVersion::V2 {
            return Err(Error::from_failure(Failure::BadCertificate(Refusal::NeedsRaise)));
        }
        match certificate.body.grant.raise() {
            Some(version) => self.raise(version, certificate).await,
            None => self.0.call(Call::Submit(Box::new(certificate)), 0).await.map(drop),
        }
    }

    /// Submits a raise of the cluster's version. The committee decides, by what the members tell its
    /// seats. The roll call only supplies the names for the error, and spares a timeout when seats are
    /// too old to answer such a certificate at all.
    async fn raise(&self, version: ClusterVersion, certificate: Certificate) -> Result<(), Error> {
        if !self.0.is_admin {
            return Err(Error::from_failure(Failure::Refused(Refusal::LacksRole(Role::Admin))));
        }
        let roll = self.0.roll_call().await?;
        let is_held_up = version > roll.config.version()
            && rota_node::outdated(&roll.config, &roll.support, version).next().is_some();
        if !is_held_up {
            match self.0.try_call(Call::Submit(Box::new(certificate)), 0).await? {
                Err(Failure::BadCertificate(Refusal::Unsupported)) => {}
                other => return other.map(drop).map_err(Error::from_failure),
            }
        }
        Err(Error::Unsupported(roll.why_not(version)))
    }
}
