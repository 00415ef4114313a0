//! The offline ceremony of an authority of several keys: `rota authority show` and `cosign`. A file
//! goes from signer to signer, in any order, until it has enough signatures.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rota_core::document::{self, DocumentError};
use rota_core::files::{CertificateFile, ClusterFile, GenesisFile, ProfileFile};
use rota_core::{Certificate, Grant, Setting, Shortfall};

use super::{domains, endings, note, print_line, wording};
use crate::authority::{Authority, MAX_NAME_BYTES};
use crate::failure::{Failure, Result};
use crate::files::{self, Access, Replacement};

/// How far another signer's clock may be ahead before its serial is remarked on.
const CLOCK_TOLERANCE: Duration = Duration::from_hours(24);
const MAX_ANSWER_BYTES: u64 = 64;

/// A file that holds a certificate: by itself, or as the credential in a profile.
pub struct Signable {
    pub file: CertificateFile,
    profile: Option<ProfileFile>,
}

impl Signable {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&files::read_bytes(path)?).map_err(files::invalid(path))
    }

    fn parse(bytes: &[u8]) -> std::result::Result<Self, DocumentError> {
        match document::parse(bytes) {
            Err(DocumentError::WrongKind { found, .. }) if found == "profile" => {
                let profile: ProfileFile = document::parse(bytes)?;
                let file = CertificateFile::new(profile.cluster.id, profile.credential.clone());
                Ok(Self { file, profile: Some(profile) })
            }
            file => Ok(Self { file: file?, profile: None }),
        }
    }

    fn render(self) -> String {
        match self.profile {
            Some(it) => document::render(&ProfileFile { credential: self.file.certificate, ..it }),
            None => document::render(&self.file),
        }
    }
}

/// Refuses a certificate that lacks signatures, with exit code 4.
pub fn require_complete(certificate: &Certificate, path: &Path) -> Result {
    let refused = |it| Failure::Refused(format!("{} {}", path.display(), lack(&it)));
    certificate.check_complete().map_err(refused)
}

/// Also names the new signers, for whom nobody else can sign.
fn lack(shortfall: &Shortfall) -> String {
    let newcomers =
        shortfall.newcomers.iter().map(|key| format!("; the new signer {key} must sign"));
    format!("{shortfall}{}", newcomers.collect::<String>())
}

/// Shows whoever has started a certificate what it has signed, if others are to sign it too.
pub fn announce(file: &CertificateFile) {
    if file.certificate.is_joint() {
        note(wording::certificate(file));
        note_progress(&file.certificate);
    }
}

fn note_progress(certificate: &Certificate) {
    match certificate.check_complete() {
        Ok(()) => note("it has all the signatures that it needs"),
        Err(shortfall) => note(format!("so far it {}", lack(&shortfall))),
    }
}

pub fn show(path: &Path) -> Result {
    let bytes = files::read_bytes(path)?;
    let text = match Signable::parse(&bytes) {
        Err(DocumentError::WrongKind { found, .. }) if found == "genesis" => {
            document::parse::<GenesisFile>(&bytes).map(|GenesisFile { genesis, .. }| {
                domains::check_spelling(&genesis);
                wording::genesis(&genesis)
            })
        }
        Err(DocumentError::WrongKind { found, .. }) if found == "cluster" => {
            document::parse(&bytes).map(|it| wording::cluster(&it))
        }
        signable => signable.map(|it| wording::certificate(&it.file)),
    };
    print_line(text.map_err(files::invalid(path))?)
}

pub fn cosign(dir: &Path, cluster: &Path, path: &Path, is_confirmed: bool) -> Result {
    if files::is_stream(path) {
        return Err(Failure::bad_input(format!(
            "{} is not a regular file, and cosign changes its file in place",
            path.display()
        )));
    }
    let (authority, Signable { file, profile }) = (Authority::open(dir)?, Signable::read(path)?);
    check_signer(&authority, &files::read(cluster)?, &file).map_err(|cause| {
        let (path, cluster) = (path.display(), cluster.display());
        Failure::Refused(format!("{path} cannot be cosigned here, going by {cluster}: {cause}"))
    })?;
    check_names(&file, path)?;
    let Certificate { body, .. } = &file.certificate;
    note(wording::certificate(&file));
    endings::warn(&file);
    warning(&body.grant).into_iter().for_each(note);
    if profile.is_some() {
        note(
            "note: a profile holds its client's secret key. `rota client credential` takes out the \
             part that signers need",
        );
    }
    if file.certificate.lists_signature_of(authority.public_key()) {
        note("this key has signed it already");
        return Ok(());
    }
    if !is_confirmed {
        confirm(&body.grant)?;
    }
    let signed = add_signature(&authority, &file, path)?;
    authority.remember_rotation(&signed);
    note(format!("signed with {}", authority.public_key()));
    note_progress(&signed);
    Ok(())
}

/// Why this key's signature would be of no use.
fn check_signer(
    authority: &Authority,
    cluster: &ClusterFile,
    file: &CertificateFile,
) -> std::result::Result<(), &'static str> {
    if file.cluster != cluster.id {
        Err("it is of another cluster")
    } else if file.certificate.signer != cluster.authority {
        Err("it names another authority. If there has been a rotation, run `rota cluster pin` \
             again, and have any file from before it started anew")
    } else if !file.certificate.may_be_signed_by(authority.public_key()) {
        Err("the key in --dir is not one of its signers, which `rota authority show` lists")
    } else {
        Ok(())
    }
}

/// No `rota` command makes a longer name. One could scroll the rest off the signer's screen.
fn check_names(file: &CertificateFile, path: &Path) -> Result {
    let is_too_long = |certificate: &Certificate| match &certificate.body.grant {
        Grant::Client { name, .. } => name.len() > MAX_NAME_BYTES,
        Grant::ScopedClient { name, .. } => name.len() > MAX_NAME_BYTES,
        _ => false,
    };
    if file.kept.iter().chain([&file.certificate]).any(is_too_long) {
        return Err(Failure::bad_input(format!(
            "{} has a client's name of over {MAX_NAME_BYTES} bytes; have it started anew",
            path.display()
        )));
    }
    Ok(())
}

/// What follows from signing that the grant's fields do not show.
fn warning(grant: &Grant) -> Option<&'static str> {
    let latest = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + CLOCK_TOLERANCE;
    let serial = wording::serial(grant).map(Duration::from_millis);
    match grant {
        Grant::Set { settings, .. } if Setting::domains_among(settings) == Some(true) => {
            Some(domains::WARNING)
        }
        _ if serial > Some(latest) => Some(
            "warning: its serial is a time more than a day ahead of this clock. Once it is \
             submitted, certificates with a serial are refused until then, or until a rotation",
        ),
        _ => None,
    }
}

fn confirm(grant: &Grant) -> Result {
    note(format!("Sign {}? Type yes or no:", wording::headline(grant)));
    let mut answer = Vec::new();
    let read = io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer);
    read.map_err(Failure::cannot("read the answer from", Path::new("standard input")))?;
    match answer.trim_ascii().to_ascii_lowercase().as_slice() {
        b"y" | b"yes" => Ok(()),
        _ => Err(Failure::bad_input(
            "not signed, and the file is unchanged; answer yes, or in a script give --yes",
        )),
    }
}

/// Signs the statement that was `shown`, and returns the certificate as it then is. The file is read
/// again under a lock, so a signature that another has added meanwhile is not lost.
fn add_signature(
    authority: &Authority,
    shown: &CertificateFile,
    path: &Path,
) -> Result<Certificate> {
    let (_lock, metadata) = lock(path).map_err(Failure::cannot("lock", path))?;
    let mut signable = Signable::read(path)?;
    let CertificateFile { cluster, certificate, .. } = &mut signable.file;
    if (*cluster, certificate.id()) != (shown.cluster, shown.certificate.id()) {
        return Err(Failure::bad_input(format!(
            "{} has been replaced since it was shown, and is not signed; cosign it again",
            path.display()
        )));
    }
    authority.cosign(*cluster, certificate);
    let certificate = certificate.clone();
    let is_secret = signable.profile.is_some() || certificate.body.grant == (Grant::Fence {});
    let mut replacement =
        Replacement::begin(path, if is_secret { Access::Secret } else { Access::Public })?;
    // A profile that has come by mail may be readable by all, and is then made private.
    if is_secret && metadata.mode() & 0o007 == 0 {
        replacement.keep_owner(&metadata);
    }
    replacement.write_all(signable.render().as_bytes()).map_err(Failure::cannot("write", path))?;
    replacement.finish().map(|()| certificate)
}

/// Locks the file that is at `path` once the lock is held: whoever had it before has put another
/// file there.
fn lock(path: &Path) -> io::Result<(File, fs::Metadata)> {
    loop {
        let file = File::open(path)?;
        // A memory stick or a network share may have no locks, and is no reason not to sign.
        _ = file.lock();
        let metadata = file.metadata()?;
        if metadata.ino() == fs::metadata(path)?.ino() {
            return Ok((file, metadata));
        }
    }
}
