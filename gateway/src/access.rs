//! Who may use the gateway, and with it the rights of its profile.

use std::net::IpAddr;
use std::sync::{PoisonError, RwLock};

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};
use rota_core::Digest;

use crate::Tls;

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

/// What the gateway asks of its callers. With neither TLS nor a token, it only keeps web pages out.
#[derive(Default)]
pub struct Access {
    pub tls: Option<Tls>,
    pub token: Option<Token>,
    /// The host names that a gateway without TLS or a token answers to, besides `localhost` and IP
    /// addresses.
    pub hosts: Vec<String>,
}

/// The bearer token that callers must present. Only its hash is kept, so the time that a comparison
/// takes reveals nothing about the token.
pub struct Token(RwLock<Digest>);

/// A part of [`Access`] that a running gateway can replace.
pub enum Credential {
    Tls(Tls),
    Token(Token),
}

#[derive(Clone, Copy)]
pub enum CredentialKind {
    Tls,
    Token,
    /// No part of [`Access`], but its file is followed in the same way.
    EncryptionKeys,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "does not hold a token: that is one word of 16 to 1,024 ASCII characters, such as \
     `openssl rand -hex 32` prints"
)]
pub struct BadToken;

/// Why a request is turned away before it reaches a front.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the gateway does not serve web pages")]
    WebPage,
    #[error(
        "the gateway does not answer to that host name; use its IP address, or start it \
         with --host NAME"
    )]
    UnknownHost,
    #[error("the gateway needs its token, as `Authorization: Bearer TOKEN`")]
    NoToken,
    #[error("that is not the gateway's token; send it as `Authorization: Bearer TOKEN`")]
    WrongToken,
}

impl Token {
    pub fn parse(text: &str) -> Result<Self, BadToken> {
        let word = text.trim();
        let is_token =
            TOKEN_BYTES.contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_graphic());
        is_token.then(|| Self(Self::hash(word.as_bytes()).into())).ok_or(BadToken)
    }

    pub(crate) fn matches(&self, word: &[u8]) -> bool {
        Self::hash(word) == self.digest()
    }

    fn hash(word: &[u8]) -> Digest {
        Digest::of_bytes("rota gateway token", word)
    }

    fn digest(&self) -> Digest {
        *self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn replace(&self, new: &Self) {
        let new = new.digest();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = new;
    }
}

impl Access {
    /// A kind of credential that the gateway started without stays unused.
    pub(crate) fn replace(&self, new: &Credential) -> CredentialKind {
        match new {
            Credential::Tls(new) => {
                self.tls.iter().for_each(|tls| tls.replace(new));
                CredentialKind::Tls
            }
            Credential::Token(new) => {
                self.token.iter().for_each(|token| token.replace(new));
                CredentialKind::Token
            }
        }
    }

    /// The flags still needed before the gateway is safe on a shared network; `None` once it both
    /// encrypts and authenticates.
    pub fn lacks(&self) -> Option<&'static str> {
        let checks_callers =
            self.token.is_some() || self.tls.as_ref().is_some_and(Tls::checks_clients);
        match (self.tls.is_some(), checks_callers) {
            (true, true) => None,
            (true, false) => Some("--client-ca or --token-file"),
            (false, true) => Some("--tls-cert and --tls-key"),
            (false, false) => Some("--tls-cert and --tls-key with --client-ca or --token-file"),
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Refuses requests that web pages make, which prevents cross-site request forgery against a
    /// gateway on `localhost`. A browser sets one of these headers on any write by a page, and on
    /// any read whose result the page could see.
    pub(crate) fn check_origin(headers: &HeaderMap) -> Result<(), Refusal> {
        let is_from_page = headers.contains_key(header::ORIGIN)
            || headers.get("sec-fetch-site").is_some_and(|site| site != "none");
        if is_from_page { Err(Refusal::WebPage) } else { Ok(()) }
    }

    /// Refuses unknown host names, which prevents DNS rebinding: a page that points its own name at
    /// this address reads as the same origin, and passes `check_origin`. A token or TLS makes the
    /// check needless, since the page has no token and the certificate is not for its name.
    pub(crate) fn check_host(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(host) = headers.get(header::HOST) else { return Ok(()) };
        let is_ours = |host: Authority| {
            let name = host.host().trim_end_matches('.');
            let mut names = self.hosts.iter().map(|ours| ours.trim_end_matches('.'));
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || name.eq_ignore_ascii_case("localhost")
                || names.any(|ours| ours.eq_ignore_ascii_case(name))
        };
        let is_safe = self.tls.is_some()
            || self.token.is_some()
            || Authority::try_from(host.as_bytes()).is_ok_and(is_ours);
        is_safe.then_some(()).ok_or(Refusal::UnknownHost)
    }

    /// Checks the bearer token. etcd's clients send it without `Bearer`, in either of two headers.
    pub(crate) fn check_token(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(token) = &self.token else { return Ok(()) };
        let given = headers.get("token").or(headers.get(header::AUTHORIZATION));
        let given = given.ok_or(Refusal::NoToken)?.as_bytes();
        let word = match given.split_at_checked("Bearer ".len()) {
            Some((scheme, word)) if scheme.eq_ignore_ascii_case(b"Bearer ") => word,
            _ => given,
        };
        token.matches(word.trim_ascii()).then_some(()).ok_or(Refusal::WrongToken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(name: &'static str, value: &'static str) -> HeaderMap {
        HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())])
    }

    #[test]
    fn only_names_that_no_page_can_have_are_answered() {
        let access = Access { hosts: vec!["rota-gateway".into()], ..Access::default() };
        let is_answered = |host| access.check_host(&headers("host", host)).is_ok();
        let ours = ["127.0.0.1:80", "[::1]:80", "LOCALHOST", "localhost.:1", "Rota-Gateway:8379"];
        let others = ["page.example", "127.0.0.1.example:80", "localhost.example", "a b", ""];
        assert_eq!((ours.map(is_answered), others.map(is_answered)), ([true; 5], [false; 5]));
    }

    #[test]
    fn a_token_is_one_long_word_and_has_to_match_whole() {
        assert!(
            ["short", "two words that are long enough", ""]
                .iter()
                .all(|text| Token::parse(text).is_err())
        );
        let access =
            Access { token: Token::parse(" 0123456789abcdef\n").ok(), ..Access::default() };
        for (name, value, verdict) in [
            ("authorization", "bearer  0123456789abcdef", Ok(())),
            ("token", "0123456789abcdef", Ok(())),
            ("authorization", "Bearer 0123456789abcde", Err(Refusal::WrongToken)),
            ("token", "0123456789ABCDEF", Err(Refusal::WrongToken)),
            ("cookie", "0123456789abcdef", Err(Refusal::NoToken)),
        ] {
            assert_eq!(access.check_token(&headers(name, value)), verdict, "{name}: {value}");
        }
    }
}
