//! `rota authority rotate --signer`: starts the handing over of the authority to k of n keys.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rota_core::files::{CertificateFile, ClusterFile};
use rota_core::{Certificate, ClusterVersion, Grant, Header, MAX_KEPT, Signers};

use super::ceremony::{self, Signable};
use super::{endings, note, wording};
use crate::authority::Validity;
use crate::cli::{CertificateArgs, SignerArgs};
use crate::failure::{Failure, Result};
use crate::files::{self, Access};

impl SignerArgs {
    /// The signers that the flags name, if they name any.
    pub(super) fn signers(self, serial: impl FnOnce() -> Result<u64>) -> Result<Option<Signers>> {
        let Some(threshold) = self.threshold else { return Ok(None) };
        let signers =
            Signers::new(self.signers, threshold, serial()?).map_err(Failure::bad_input)?;
        match signers.threshold() {
            1 => note("warning: with --threshold 1, each signer alone is the whole authority"),
            all if all == signers.keys().len() => note(
                "warning: every signer is needed, so if one key is lost, nothing can ever be \
                 signed again",
            ),
            _ => {}
        }
        Ok(Some(signers))
    }
}

pub async fn run(args: &CertificateArgs, signers: SignerArgs, keep: &[PathBuf]) -> Result {
    let (authority, cluster) = args.signing.open()?;
    let kept = credentials(keep, &cluster)?;
    let signers = signers.signers(|| authority.next_serial())?.ok_or_else(|| {
        Failure::bad_input("give the new authority with --to, or with --signer and --threshold")
    })?;
    if cluster.signers.is_none() {
        note(wording::OLD_CLIENTS);
    }
    let (first, header) = args.signing.epoch(&cluster).await?;
    check(&signers, &cluster, header.as_ref())?;

    let grant = Grant::Rotate { signers, keep: kept.iter().map(Certificate::id).collect() };
    let validity = Validity { first, epochs: Some(args.valid_epochs) };
    let file = CertificateFile { kept, ..authority.sign(&cluster, validity, grant) };
    files::write(&args.signing.out, &file, Access::Public)?;
    authority.remember_rotation(&file.certificate);
    ceremony::announce(&file);
    endings::warn_of_credentials(&file);
    note("then have an admin run `rota cluster submit` on it, and each signer `rota cluster pin`");
    Ok(())
}

/// Finds what the committee would refuse before anybody is asked to sign. Offline there is no `header`.
fn check(signers: &Signers, cluster: &ClusterFile, header: Option<&Header>) -> Result {
    if header.is_some_and(|header| header.version() < ClusterVersion::V2) {
        return Err(Failure::bad_input(
            "an authority of several keys takes cluster version 2; once every node is upgraded, \
             raise it with `rota authority set version=2` and `rota cluster submit`",
        ));
    }
    let has_ruled_alone =
        |key| key == cluster.authority || header.is_some_and(|it| it.is_or_was_authority(key));
    match signers.keys().iter().find(|&&key| has_ruled_alone(key)) {
        Some(key) => Err(Failure::bad_input(format!(
            "{key} is or was the sole authority, and such a key is never a signer; make a new one \
             with `rota authority init`"
        ))),
        None => Ok(()),
    }
}

/// The credentials in these profiles, credentials and earlier rotations, each once.
fn credentials(paths: &[PathBuf], cluster: &ClusterFile) -> Result<Vec<Certificate>> {
    let mut found = BTreeMap::new();
    for path in paths {
        found.extend(credentials_in(path, cluster)?.into_iter().map(|it| (it.id(), it)));
        if found.len() > MAX_KEPT {
            return Err(Failure::bad_input(format!(
                "a rotation keeps at most {MAX_KEPT} credentials; give the other clients new ones"
            )));
        }
    }
    Ok(found.into_values().collect())
}

fn credentials_in(path: &Path, cluster: &ClusterFile) -> Result<Vec<Certificate>> {
    let CertificateFile { cluster: id, certificate, kept } = Signable::read(path)?.file;
    let unfit = |cause| Failure::bad_input(format!("{} {cause}", path.display()));
    if id != cluster.id {
        return Err(unfit("is of another cluster; give --keep only this one's credentials"));
    }
    ceremony::require_complete(&certificate, path)?;
    match &certificate.body.grant {
        Grant::Rotate { .. } => Ok(kept),
        grant if grant.credential().is_some() => Ok(vec![certificate]),
        _ => Err(unfit("is no profile, credential or earlier rotation, which --keep takes")),
    }
}
