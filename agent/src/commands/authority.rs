//! `rota authority`.

use rota_core::files::{ClusterFile, ProfileFile, RequestFile};
use rota_core::{
    Certificate, ClusterVersion, Epoch, Founder, Grant, Header, Limits, Role, Setting, Settings,
};

use super::{ceremony, domains, note, print_line, wording};
use crate::authority::{Authority, Validity};
use crate::cli::{AuthorityCommand, CertificateArgs, NewClient, Signing};
use crate::failure::{Failure, Result};
use crate::files::{self, Access, KeyFile};
use crate::stranger;

pub async fn run(command: AuthorityCommand) -> Result {
    match command {
        AuthorityCommand::Init { dir } => print_line(Authority::init(&dir)?.public_key()),
        AuthorityCommand::Genesis { dir, settings, signers, out, requests } => {
            let requests: Vec<RequestFile> =
                requests.iter().map(|path| files::read(path)).collect::<Result<_>>()?;
            let asks_for_domains = requests.iter().any(|request| request.domain.is_some());
            let authority = Authority::open(&dir)?;
            let mut genesis = authority.genesis(Settings::default(), &settings, requests)?;
            if let Some(signers) = signers.signers(|| Ok(0))? {
                note(wording::OLD_CLIENTS);
                genesis = authority.share(genesis.genesis, &signers)?;
                note("have each signer find its own key in it, with `rota authority show`");
            }
            files::write(&out, &genesis, Access::Unique)?;
            if asks_for_domains {
                domains::describe_genesis(&genesis.genesis);
            }
            note(
                "signed; give it to each founder's `rota node run --cluster`, and then to \
                 `rota cluster pin`",
            );
            Ok(())
        }
        AuthorityCommand::Client(client) => new_client(client).await,
        AuthorityCommand::Admit { certificate, no_committee, domain, request } => {
            let mut request: RequestFile = files::read(&request)?;
            request.domain = domain.or(request.domain);
            domains::describe_admission(&request);
            certificate.issue(|_| Ok(Authority::admission(request, !no_committee))).await?;
            note("signed; give it to the node's `rota node run --cert`");
            Ok(())
        }
        AuthorityCommand::Revoke { certificate, key } => {
            certificate.issue_change(|authority| revocation(authority, key)).await
        }
        AuthorityCommand::Pardon { certificate, key } => {
            certificate.issue_change(|_| Ok(Grant::Pardon { key })).await
        }
        AuthorityCommand::Set { certificate, settings } => {
            match Setting::version_among(&settings) {
                Some(ClusterVersion::V1) => {
                    return Err(Failure::bad_input(
                        "every cluster is at version 1 or later, and a version never falls; \
                         version=1 is for `rota authority genesis --set`",
                    ));
                }
                // The authority may be offline, and not know the cluster's version.
                Some(version) => {
                    super::cluster::version_warning(version, 1).into_iter().for_each(note)
                }
                None => {}
            }
            if Setting::domains_among(&settings) == Some(true) {
                note(domains::WARNING);
            }
            certificate.issue_change(|authority| authority.settings(settings)).await
        }
        AuthorityCommand::Move { certificate, request } => {
            let Founder { key, address, .. } = files::read::<RequestFile>(&request)?.node;
            note(format!("moving the node {key} to {address}"));
            certificate
                .issue_change(|authority| {
                    Ok(Grant::Move { serial: authority.next_serial()?, key, address })
                })
                .await
        }
        AuthorityCommand::Label { certificate, key, domain } => {
            note(format!("putting the node {key} in the domain {domain}"));
            certificate
                .issue_change(|authority| {
                    Ok(Grant::Label { serial: authority.next_serial()?, key, domain })
                })
                .await
        }
        AuthorityCommand::Show { file } => ceremony::show(&file),
        AuthorityCommand::Cosign { dir, cluster, yes, file } => {
            ceremony::cosign(&dir, &cluster, &file, yes)
        }
        AuthorityCommand::Rotate { certificate, to: None, signers, keep } => {
            super::rotation::run(&certificate, signers, &keep).await
        }
        AuthorityCommand::Rotate { certificate, to: Some(to), .. } => {
            // Opening it shows that someone has the key, which a mistyped public key would not.
            let key = Authority::open(&to)?.public_key();
            certificate.issue_change(|authority| rotation(authority, key)).await?;
            note(
                "then run `rota cluster pin` again, give the clients credentials from the \
                 new authority, and have that revoke the old key",
            );
            Ok(())
        }
        AuthorityCommand::Fence { dir, cluster, out } => {
            let authority = Authority::open(&dir)?;
            let fence =
                authority.sign(&authority.cluster(&cluster)?, Validity::FOR_EVER, Grant::Fence {});
            files::write(&out, &fence, Access::Secret)?;
            ceremony::announce(&fence);
            note(
                "signed; give it to each surviving node's `rota node salvage --cert`, and \
                 to nobody else: it ends the cluster for good",
            );
            Ok(())
        }
    }
}

async fn new_client(
    NewClient { signing, key, name, role, scopes, quota, rate, valid_epochs }: NewClient,
) -> Result {
    let (authority, cluster) = signing.open()?;
    let validity = match valid_epochs {
        Some(epochs) => signing.validity(&cluster, epochs).await?,
        None => Validity::FOR_EVER,
    };
    let (secret_key, limits) =
        (KeyFile::generate().secret_key, Limits { quota_bytes: quota, bytes_per_second: rate });
    let may_be_stale = authority.has_signed_away(&cluster);
    let holder = key.unwrap_or(secret_key.public());
    let credential = authority.sign(
        &cluster,
        validity,
        Authority::credential(holder, &name, role, limits, &scopes)?,
    );
    if key.is_some() {
        files::write(&signing.out, &credential, Access::Public)?;
        ceremony::announce(&credential);
        note("signed; give it, with the cluster file, to the client's `rota client profile`");
    } else {
        let profile =
            ProfileFile { secret_key, cluster, credential: credential.certificate.clone() };
        files::write(&signing.out, &profile, Access::Secret)?;
        ceremony::announce(&credential);
        if profile.credential.check_complete().is_err() {
            note(
                "a profile holds a secret key. To keep that from the cosigners, send them what \
                 `rota client credential` writes, and put that back with `rota client profile`",
            );
        }
    }
    if may_be_stale {
        note(format!(
            "warning: this key has signed a rotation that replaces the authority in {}. Once that \
             is submitted, this credential is refused; run `rota cluster pin`, and issue it anew",
            signing.cluster.display()
        ));
    }
    if !scopes.is_empty() {
        note("it can do nothing outside its scopes, and needs a cluster at version 2");
        if role == Role::Admin {
            note("an admin's work reaches every store, so with --allow it has the role writer");
        }
        if key.is_some() {
            note("any earlier credential of this key keeps its rights, until the key is revoked");
        }
    }
    for (what, bytes) in [("quota", quota), ("rate for each second", rate)] {
        bytes.inspect(|&bytes| note(format!("its {what} is {}", bytesize::ByteSize(bytes))));
    }
    if files::is_standard_stream(&signing.out) { Ok(()) } else { print_line(holder) }
}

fn rotation(authority: &Authority, key: rota_core::PublicKey) -> Result<Grant> {
    if key == authority.public_key() {
        return Err(Failure::bad_input(
            "--to holds the same key; make a new one with `rota authority init`",
        ));
    }
    Ok(Grant::Authority { key })
}

fn revocation(authority: &Authority, key: rota_core::PublicKey) -> Result<Grant> {
    if key == authority.public_key() {
        return Err(Failure::bad_input(
            "that is the authority's own key; give a node's or a client's",
        ));
    }
    Ok(Grant::Revoke { key })
}

impl Signing {
    pub(super) fn open(&self) -> Result<(Authority, ClusterFile)> {
        let authority = Authority::open(&self.dir)?;
        let cluster = authority.cluster(&self.cluster)?;
        Ok((authority, cluster))
    }

    async fn validity(&self, cluster: &ClusterFile, epochs: u64) -> Result<Validity> {
        Ok(Validity { first: self.epoch(cluster).await?.0, epochs: Some(epochs) })
    }

    /// The current epoch, and unless that was given as a flag, the header that the cluster showed.
    pub(super) async fn epoch(&self, cluster: &ClusterFile) -> Result<(Epoch, Option<Header>)> {
        if let Some(epoch) = self.epoch {
            return Ok((Epoch(epoch), None));
        }
        let header = stranger::header(cluster, &self.seeds.addresses, self.timeout).await?;
        if header.former_authorities.contains(&cluster.authority) {
            note(format!(
                "warning: {} names a former authority, whose certificates are refused; `rota \
                 cluster pin` writes it anew",
                self.cluster.display()
            ));
        }
        Ok((header.epoch, Some(header)))
    }
}

impl CertificateArgs {
    async fn issue_change(&self, grant: impl FnOnce(&Authority) -> Result<Grant>) -> Result {
        note(match self.issue(grant).await?.check_complete() {
            Ok(()) => "signed; it takes effect once an admin runs `rota cluster submit` on it",
            Err(_) => {
                "signed; have other signers run `rota authority cosign` on it, and then an \
                       admin `rota cluster submit`"
            }
        });
        Ok(())
    }

    async fn issue(&self, grant: impl FnOnce(&Authority) -> Result<Grant>) -> Result<Certificate> {
        let (authority, cluster) = self.signing.open()?;
        let (first, header) = self.signing.epoch(&cluster).await?;
        let validity = Validity { first, epochs: Some(self.valid_epochs) };
        let grant = grant(&authority)?;
        if let Grant::Set { settings, .. } = &grant
            && Setting::domains_among(settings) == Some(false)
            && header.is_some_and(|header| header.has_domains())
        {
            return Err(Failure::bad_input("domains are on, and cannot be turned off again"));
        }
        if matches!(grant, Grant::Revoke { key } if cluster.has_signer(key)) {
            return Err(Failure::bad_input(
                "that is a signer's key; replace it with `rota authority rotate --signer`",
            ));
        }
        let certificate = authority.sign(&cluster, validity, grant);
        files::write(&self.signing.out, &certificate, Access::Public)?;
        ceremony::announce(&certificate);
        Ok(certificate.certificate)
    }
}
