//! Admits and revokes, so that each address has one member: the key that answers there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rota_client::{Client, Profile};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile, RequestFile};
use rota_core::{Address, Epoch, Grant, PublicKey, Setting, document};

use super::founding;
use super::survey::Survey;
use crate::authority::{Authority, Validity};
use crate::cli::Steward;
use crate::commands::cluster::version_warning;
use crate::failure::{Failure, Result};
use crate::files::Access;

/// Between two admissions for one address.
const REST: Duration = Duration::from_secs(30);

pub struct Context {
    authority: Authority,
    genesis: GenesisFile,
    cluster: ClusterFile,
    /// Under a key of its own, which lasts as long as the process.
    client: Client,
    epoch: u64,
    /// The members whose revocations wait.
    revoked: BTreeSet<PublicKey>,
    admitted: BTreeMap<Address, Instant>,
    has_set: bool,
    has_warned: bool,
}

impl Context {
    pub async fn open(args: &Steward, survey: &Survey) -> Result<Self> {
        let (authority, genesis, mut cluster) = founding::complete(args, survey).await?;
        cluster.seeds.extend(args.nodes.iter().cloned());
        let profile = document::render(&authority.admin(&cluster, "steward")?);
        let client = Client::new(Profile::parse(profile.as_bytes())?)?;
        let (revoked, admitted) = Default::default();
        Ok(Self {
            authority,
            genesis,
            cluster,
            client,
            epoch: 0,
            revoked,
            admitted,
            has_set: false,
            has_warned: false,
        })
    }

    pub async fn reconcile(&mut self, args: &Steward, survey: &Survey) -> Result {
        let status = self.client.status().await?;
        let parse = |node: &rota_client::Member| -> Result<(PublicKey, Address)> {
            Ok((
                node.key.to_string().parse().map_err(Failure::bad_input)?,
                node.address.parse().map_err(Failure::bad_input)?,
            ))
        };
        let members: BTreeMap<_, _> = status.members.iter().map(parse).collect::<Result<_>>()?;
        let leavers: BTreeMap<_, _> = status.leaving.iter().map(parse).collect::<Result<_>>()?;
        self.epoch = status.epoch().get();
        self.revoked.retain(|key| members.contains_key(key));

        for (&key, address) in &members {
            if args.retiring.contains(address) || survey.has_replaced(key, address) {
                self.revoke(key, address).await?;
            }
        }
        for request in survey.requests() {
            if ![&members, &leavers].iter().any(|nodes| nodes.contains_key(&request.node.key)) {
                self.admit(request, args).await?;
            }
        }
        if !self.has_set {
            if !std::mem::replace(&mut self.has_warned, true)
                && let Some(wanted) = Setting::version_among(&args.settings)
                && let Some(warning) = version_warning(wanted, status.version)
            {
                tracing::warn!("{}", warning.trim_start_matches("warning: "));
            }
            if let Some(grant) = self.authority.standing_settings(&args.settings, status.version)? {
                let raise = grant.raise();
                self.submit(grant).await?;
                raise.inspect(|version| tracing::info!("raised the cluster to version {version}"));
            }
            self.has_set = true;
        }
        Ok(())
    }

    /// Each address has one file, and the key that this admitted is revoked before it is replaced. So
    /// a node cannot gather admissions by showing one key after another.
    async fn admit(&mut self, request: &RequestFile, args: &Steward) -> Result {
        let (key, address) = (request.node.key, &request.node.address);
        if self.admitted.get(address).is_some_and(|last| last.elapsed() < REST) {
            return Ok(());
        }
        founding::publish(&self.genesis, args)?;
        let name =
            format!("{}.cert", address.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"));
        if let Some(CertificateFile { certificate, .. }) = args.enrolment.read(&name)?
            && let Grant::Admit(admission) = &certificate.body.grant
        {
            if admission.key != key {
                self.revoke(admission.key, address).await?;
            } else if certificate.signer == self.authority.public_key()
                && certificate.body.check_epoch(Epoch(self.epoch)).is_ok()
            {
                return Ok(());
            }
        }
        args.enrolment.write(
            &name,
            &self.sign(Authority::admission(request.clone(), true)),
            Access::Public,
        )?;
        self.admitted.insert(address.clone(), Instant::now());
        tracing::info!(%key, %address, "admitted a node");
        Ok(())
    }

    async fn revoke(&mut self, key: PublicKey, address: &Address) -> Result {
        if !self.revoked.contains(&key) {
            self.submit(Grant::Revoke { key }).await?;
            self.revoked.insert(key);
            tracing::info!(%key, %address, "revoked a node");
        }
        Ok(())
    }

    fn sign(&self, grant: Grant) -> CertificateFile {
        self.authority.sign(&self.cluster, Validity::from_epoch(self.epoch), grant)
    }

    async fn submit(&self, grant: Grant) -> Result {
        Ok(self.client.admin().submit(document::render(&self.sign(grant)).as_bytes()).await?)
    }
}
