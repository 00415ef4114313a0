//! Files and values as people type and save them.

#![allow(clippy::unwrap_used)]

use std::time::Duration;

use rota_core::document::{self, DocumentError};
use rota_core::files::{ClusterFile, GenesisFile, ProfileFile};
use rota_core::{Address, Grant, Limits, Role, ServiceKey, Setting, Settings, fixtures};

fn profile() -> ProfileFile {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let seeds = vec![fixtures::address(0)];
    ProfileFile {
        secret_key: fixtures::key(9),
        cluster: ClusterFile::new(genesis.cluster(), genesis.authority, ServiceKey([7; 96]), seeds),
        credential: fixtures::credential(&genesis, 9, Role::Writer).into_signed(),
    }
}

#[test]
fn a_profile_reads_the_same_however_it_was_saved() {
    let text = document::render(&profile());
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{text}");
    // The client's name is signed, so its letter case counts.
    let shouted = text.to_uppercase().replace("CLIENT9", "client9");
    for (how, bytes) in [
        ("with a BOM", marked.clone().into_bytes()),
        ("as UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("as UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("as UTF-16 without a BOM", utf16(&text, u16::to_le_bytes)),
        ("with CRLF", text.replace('\n', "\r\n").into_bytes()),
        ("with CR", text.replace('\n', "\r").into_bytes()),
        (
            "with stray spaces",
            text.replace('\n', "  \n\t").replace("key = \"", "key=\" ").into_bytes(),
        ),
        ("in capitals", shouted.into_bytes()),
        ("from a chat", format!("```toml\n{}```", text.replace(' ', "\u{a0}")).into_bytes()),
    ] {
        let read: ProfileFile =
            document::parse(&bytes).unwrap_or_else(|error| panic!("{how}: {error}"));
        assert_eq!(document::render(&read), text, "{how}");
    }
}

#[test]
fn no_message_about_a_damaged_profile_quotes_its_secret() {
    let text = document::render(&profile());
    let secret = text
        .lines()
        .find(|line| line.starts_with("secret_key"))
        .unwrap()
        .split('"')
        .nth(1)
        .unwrap();
    let quoted = format!("\"{secret}\"");
    for damaged in [
        text.replace(&quoted, &format!("\"{secret}")),
        text.replace(&quoted, secret),
        text.replace(&quoted, &format!("\"{secret}0\"")),
        text.replace(&quoted, &format!("[{quoted}]")),
        text.replace("secret_key", "secret"),
    ] {
        let message = document::parse::<ProfileFile>(damaged.as_bytes()).unwrap_err().to_string();
        assert!(!message.contains(&secret[..16]), "{message}");
    }
    assert!(!format!("{:?}", profile()).contains(&secret[..16]));
}

#[test]
fn a_genesis_keeps_its_cluster_id_through_text() {
    let genesis = fixtures::genesis(5, Settings::brisk(), 1);
    let text = document::render(&GenesisFile::new(&fixtures::authority(), genesis.clone()));
    assert_eq!(
        document::parse::<GenesisFile>(text.as_bytes()).unwrap().genesis.cluster(),
        genesis.cluster()
    );
    let newer = text.replace("format = 1", "format = 3");
    assert_eq!(document::parse::<GenesisFile>(newer.as_bytes()).unwrap_err(), DocumentError::Newer);
    let quoted = text.replace("format = 1", "format = \"1\"");
    assert_eq!(
        document::parse::<GenesisFile>(quoted.as_bytes()).unwrap_err(),
        DocumentError::UnknownFormat
    );
    let edited = text.replace("lease = \"10s\"", "lease = \"10h\"");
    assert!(matches!(
        document::parse::<GenesisFile>(edited.as_bytes()),
        Err(DocumentError::Damaged(_))
    ));
}

#[test]
fn settings_are_read_as_typed_and_kept_within_their_limits() {
    assert_eq!(" Epoch = 10M ".parse(), Ok(Setting::Epoch(Duration::from_mins(10))));
    assert_eq!("f_ms=16".parse(), Ok(Setting::FMs(16)));
    for bad in [
        "f",
        "f=0",
        "f=17",
        "f=257",
        "f=-1",
        "lease=5",
        "lease=1ms",
        "epoch=2years",
        "inactive_after=0",
    ] {
        assert!(bad.parse::<Setting>().is_err(), "{bad}");
    }
    let typed =
        Settings::brisk().pairs().map(|(name, value)| format!("{name}={value}").parse().unwrap());
    assert_eq!(Settings::default().with(&typed), Settings::brisk());
}

#[test]
fn an_address_is_a_host_and_a_port_and_nothing_else() {
    for (typed, read) in
        [(" Node-1.Example.org:7001 ", "node-1.example.org:7001"), ("[0::1]:80", "[::1]:80")]
    {
        assert_eq!(typed.parse::<Address>().unwrap().as_str(), read);
    }
    for bad in [
        "host",
        "host:0",
        "host:65536",
        ":80",
        "0.0.0.0:80",
        "1.2.3:80",
        "<b>:80",
        "a b:80",
        "http://a:80",
    ] {
        assert!(bad.parse::<Address>().is_err(), "{bad}");
    }
}

/// A profile under an authority of several keys, which has every kind of long line.
fn cosigned_profile(name: &str) -> String {
    let genesis = fixtures::genesis(4, Settings::default(), 0);
    let (key, signers) = (fixtures::member(9).key, fixtures::signers(2, &[0, 1, 2]));
    let grant =
        Grant::Client { key, name: name.into(), role: Role::Admin, limits: Limits::default() };
    let seeds = (0..9).map(fixtures::address).collect();
    let mut cluster = ClusterFile::new(genesis.cluster(), signers.id(), ServiceKey([7; 96]), seeds);
    let credential = fixtures::cosigned(&genesis, Some(&signers), &[2, 0], grant);
    cluster.signers = Some(signers);
    document::render(&ProfileFile { secret_key: fixtures::key(9), cluster, credential })
}

/// Cuts every line after `width` characters, and puts `mark` there.
fn cut(text: &str, width: usize, mark: &str) -> String {
    let cut = |line: &str| {
        let characters: Vec<_> = line.chars().collect();
        characters.chunks(width).map(String::from_iter).collect::<Vec<_>>().join(mark) + "\n"
    };
    text.lines().map(cut).collect()
}

#[test]
fn a_file_reads_the_same_after_it_was_pasted_into_a_mail() {
    let text = cosigned_profile("Zoë in accounts");
    let quote = |text: &str| text.lines().map(|line| format!("> {line}\n")).collect::<String>();
    let in_mail = |text: &str| format!("Hello Ann,\n\nplease sign:\n{text}\nRegards,\n-- \nBob\n");
    let encode = |text: &str| cut(&text.replace('=', "=3D").replace('ë', "=C3=AB"), 75, "=\n");
    let curly = text.replace(" \"", " “").replace("[\"", "[“").replace('"', "”");
    for (how, mailed) in [
        ("between greetings", in_mail(&text)),
        ("quoted twice", quote(&quote(&text))),
        ("cut at 72 columns", cut(&text, 72, "\n")),
        (
            "wrapped at spaces",
            text.replace("= \"", "=\n\"").replace(", ", ",\n").replace("in ", "in\n"),
        ),
        ("as quoted-printable", encode(&text).replace('\n', "\r\n")),
        ("with curly quotes", curly.clone()),
        ("with invisible characters", text.replace(" = ", "\u{a0}=\u{202f}\u{200b}")),
        ("with its lines spaced out", in_mail(&text.replace('\n', "\n\n"))),
        ("with all at once", encode(&in_mail(&quote(&cut(&curly, 72, "\n"))))),
    ] {
        let read: ProfileFile =
            document::parse(mailed.as_bytes()).unwrap_or_else(|error| panic!("{how}: {error}"));
        assert_eq!(document::render(&read), text, "{how}");
    }

    // Curly quotes that belong to a name stay, and if they cannot, the error says what to do.
    let text = cosigned_profile("Bob’s “laptop”");
    let read: ProfileFile = document::parse(quote(&text).as_bytes()).unwrap();
    assert_eq!(document::render(&read), text);
    let error = document::parse::<ProfileFile>(text.replace('"', "”").as_bytes()).unwrap_err();
    let line = 1 + text.lines().position(|line| line.contains("laptop")).unwrap();
    let error = error.to_string();
    assert!(error.contains(&format!("line {line} ")) && error.contains("attachment"), "{error}");
}
