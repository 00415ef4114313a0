//! The gateway's certificate, key, client CA, token and encryption keys: read at the start, and again
//! when their files change.
//!
//! The files are polled by path, and compared by content. That sees a rename, a write in place and
//! the swap of a symbolic link above them, which is how Kubernetes updates a Secret, on any file
//! system.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rota_client::Keyring;
use rota_core::{Digest, document};
use rota_gateway::{Access, BadTls, Credential, CredentialKind, Gateway, Tls, Token};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;
use zeroize::Zeroizing;

use crate::cli::Guard;
use crate::commands::{cannot_start, keyring};
use crate::failure::{Failure, Result};
use crate::files;

const POLL_EVERY: Duration = Duration::from_secs(1);

/// A file's content at one moment.
struct Reading {
    path: PathBuf,
    bytes: Zeroizing<Vec<u8>>,
}

/// Tells one state of a source from another without keeping its secrets: their hash, or why they
/// cannot be read.
type Fingerprint = std::result::Result<Digest, String>;

/// The files of one credential, which are put to use together or not at all.
struct Source {
    kind: CredentialKind,
    paths: Vec<PathBuf>,
    /// The state that was last put to use or refused, so that each failure is logged once.
    tried: Fingerprint,
    /// The state at the latest poll.
    seen: Fingerprint,
}

pub struct Reloader {
    sources: Vec<Source>,
    hangup: Signal,
}

/// From here on, SIGHUP does not end the process.
pub fn read(guard: &Guard) -> Result<(Access, Reloader)> {
    let hangup = signal(SignalKind::hangup()).map_err(cannot_start)?;
    let mut access = Access { hosts: guard.hosts.clone(), ..Access::default() };
    let mut sources = Vec::new();
    for (kind, given) in [
        (CredentialKind::Tls, &[&guard.tls_cert, &guard.tls_key, &guard.client_ca][..]),
        (CredentialKind::Token, &[&guard.token_file]),
    ] {
        let paths: Vec<_> = given.iter().copied().flatten().cloned().collect();
        if paths.is_empty() {
            continue;
        }
        let readings = read_all(&paths);
        let state = fingerprint(&readings);
        match parse(kind, &readings?)? {
            Credential::Tls(tls) => access.tls = Some(tls),
            Credential::Token(token) => access.token = Some(token),
        }
        sources.extend(Source::of(kind, paths, state));
    }
    Ok((access, Reloader { sources, hangup }))
}

impl Reloader {
    /// Reads the encryption keys, and follows their file from now on.
    pub fn read_keys(&mut self, path: &Path) -> Result<Keyring> {
        let paths = vec![path.to_owned()];
        let readings = read_all(&paths);
        let state = fingerprint(&readings);
        let keyring = parse_keys(&readings?)?;
        tracing::info!("the encryption keys are {}", keyring::describe(&keyring));
        self.sources.extend(Source::of(CredentialKind::EncryptionKeys, paths, state));
        Ok(keyring)
    }

    pub async fn run(mut self, gateway: &Gateway) -> Infallible {
        loop {
            let is_asked = matches!(timeout(POLL_EVERY, self.hangup.recv()).await, Ok(Some(())));
            if is_asked && self.sources.is_empty() {
                tracing::info!("SIGHUP: there is no certificate or token in a file to read again");
            }
            for source in &mut self.sources {
                source.poll(gateway, is_asked).await;
            }
        }
    }
}

impl Source {
    /// `None` if the files cannot be read again. A pipe, as in `--token-file <(command)`, can be read only once, and
    /// a second try may wait for ever.
    fn of(kind: CredentialKind, paths: Vec<PathBuf>, state: Fingerprint) -> Option<Self> {
        let are_files = !paths.iter().any(|path| files::is_stream(path));
        are_files.then(|| Self { kind, paths, tried: state.clone(), seen: state })
    }

    async fn poll(&mut self, gateway: &Gateway, is_asked: bool) {
        let paths = self.paths.clone();
        let read = move || match paths.iter().find(|path| files::is_stream(path)) {
            Some(path) => Err(Failure::bad_input(format!("{} is not a file", path.display()))),
            None => read_all(&paths),
        };
        let Ok(readings) = tokio::task::spawn_blocking(read).await else { return };
        if !self.is_due(fingerprint(&readings), is_asked) {
            return;
        }
        let what = match self.kind {
            CredentialKind::Tls => "TLS files",
            CredentialKind::Token => "token",
            CredentialKind::EncryptionKeys => "encryption keys",
        };
        match readings.and_then(|readings| put_to_use(self.kind, &readings, gateway)) {
            Ok(detail) => tracing::info!("reloaded the {what}{detail}"),
            Err(failure) => {
                gateway.count_failed_reload(self.kind);
                tracing::warn!("still using the old {what}: {failure}");
            }
        }
    }

    /// Whether to try `state` now. A change has to last for two polls: half a token, or half a
    /// bundle of authorities, is well-formed, and would lock callers out while its file is being
    /// written.
    fn is_due(&mut self, state: Fingerprint, is_asked: bool) -> bool {
        let is_due = is_asked || (state == self.seen && state != self.tried);
        if is_due {
            self.tried = state.clone();
        }
        self.seen = state;
        is_due
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Reading>> {
    let read =
        |path: &PathBuf| Ok(Reading { path: path.clone(), bytes: files::read_bytes(path)?.into() });
    paths.iter().map(read).collect()
}

fn fingerprint(readings: &Result<Vec<Reading>>) -> Fingerprint {
    let readings = readings.as_ref().map_err(Failure::to_string)?;
    let contents: Vec<_> = readings
        .iter()
        .map(|reading| Digest::of_bytes("rota gateway file", &reading.bytes))
        .collect();
    Ok(Digest::of("rota gateway files", &contents))
}

/// Returns what the log should add about the new state.
fn put_to_use(kind: CredentialKind, readings: &[Reading], gateway: &Gateway) -> Result<String> {
    if let CredentialKind::EncryptionKeys = kind {
        let keyring = parse_keys(readings)?;
        gateway.reload_keys(&keyring)?;
        return Ok(format!(": {}", keyring::describe(&keyring)));
    }
    gateway.reload(&parse(kind, readings)?);
    Ok(String::new())
}

fn parse_keys(readings: &[Reading]) -> Result<Keyring> {
    Ok(Keyring::parse(&readings[0].bytes, readings[0].path.display())?)
}

fn parse(kind: CredentialKind, readings: &[Reading]) -> Result<Credential> {
    match (kind, readings) {
        (CredentialKind::Tls, [cert, key, client_ca @ ..]) => {
            parse_tls(cert, key, client_ca.first()).map(Credential::Tls)
        }
        (CredentialKind::Token, [Reading { path, bytes }]) => {
            let text = document::text(bytes).map_err(files::invalid(path))?;
            Token::parse(&text).map(Credential::Token).map_err(files::invalid(path))
        }
        _ => unreachable!("the flags of TLS require each other"),
    }
}

fn parse_tls(cert: &Reading, key: &Reading, client_ca: Option<&Reading>) -> Result<Tls> {
    let authorities = client_ca.map(pem).transpose()?;
    Tls::new(&pem(cert)?, &pem(key)?, authorities.as_deref()).map_err(|error| {
        let culprit = match error {
            BadTls::Chain | BadTls::Unusable => cert,
            BadTls::Key | BadTls::OtherKey => key,
            BadTls::ClientCa => client_ca.unwrap_or(cert),
        };
        files::invalid(&culprit.path)(error)
    })
}

fn pem(reading: &Reading) -> Result<String> {
    document::text(&reading.bytes).map_err(|_| {
        let path = reading.path.display();
        Failure::bad_input(format!(
            "{path} is not PEM; convert DER with `openssl x509` or `openssl pkey`"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_tried_once_when_it_has_settled_and_again_when_asked() {
        let state = |name: &str| Err(name.into());
        let mut source = Source {
            kind: CredentialKind::Token,
            paths: Vec::new(),
            tried: state("old"),
            seen: state("old"),
        };
        let polls = ["old", "half", "new", "new", "new", "old", "old"];
        let tried = polls.map(|name| source.is_due(state(name), false));
        assert_eq!(tried, [false, false, false, true, false, false, true]);
        assert!(source.is_due(state("old"), true) && source.is_due(state("newest"), true));
        assert!(!source.is_due(state("newest"), false));
    }
}
