//! `rota authority show` and `cosign`, which need no cluster.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rota_core::files::{CertificateFile, ClusterFile};
use rota_core::{
    ClusterVersion, Extension, Genesis, Grant, Limits, Role, ServiceKey, Settings, Signers,
    document, fixtures,
};
use rota_harness::Rota;
use tempfile::TempDir;

use crate::labels::said;

/// The directories `a`, `b` and `c` of three signers, and a cluster file that needs `threshold`.
fn signers(threshold: u8) -> (Rota, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let rota = Rota::at(dir.path());
    let init = |name| rota.ok(&format!("authority init --dir {name}")).parse().unwrap();
    let signers = Signers::new(["a", "b", "c"].map(init).into(), threshold, 0).unwrap();
    let seeds = vec![fixtures::address(0)];
    let mut cluster =
        ClusterFile::new(genesis().cluster(), signers.id(), ServiceKey([1; 96]), seeds);
    cluster.signers = Some(signers);
    fs::write(dir.path().join("cluster.toml"), document::render(&cluster)).unwrap();
    (rota, dir)
}

fn genesis() -> Genesis {
    Genesis { version: ClusterVersion::V2, ..fixtures::genesis(4, Settings::default(), 0) }
}

const START: &str = "--dir a --cluster cluster.toml --epoch 1";

fn cosign(dir: &str, file: &str) -> String {
    format!("authority cosign --dir {dir} --cluster cluster.toml {file}")
}

#[test]
fn cosign_asks_first_and_signers_that_work_at_once_lose_no_signature() {
    let (rota, dir) = signers(3);
    let text = || fs::read_to_string(dir.path().join("x.cert")).unwrap();
    let set = format!("authority set {START} --out x.cert f=2 lease=6s mobile_model=cam");
    assert!(said(&rota, &set).contains("signed; have other signers run `rota authority cosign`"));
    assert!(rota.ok("authority show cluster.toml").ends_with("any 3 of the 3"));
    rota.fails(&cosign("typo", "x.cert"), 2, "check the directory's name");
    let (started, shown) = (text(), rota.ok("authority show x.cert"));
    for line in ["f=2\n", "lease=6s\n", "mobile_model=cam\n", "3 of 3", "2 signatures"] {
        assert!(shown.contains(line), "{shown}");
    }
    rota.fails(&cosign("b", "x.cert"), 2, &shown);

    let mail = format!("Hi Bob,\n\n> {}\n-- \nAl = boss\n", started.replace('\n', "\n> "));
    fs::write(dir.path().join("mail"), &mail).unwrap();
    assert_eq!(rota.ok("authority show mail"), shown);
    let line = 1 + mail.lines().position(|line| line.contains("threshold")).unwrap();
    fs::write(dir.path().join("mail"), mail.replace("threshold =", "threshold")).unwrap();
    rota.fails("authority show mail", 2, &format!("at line {line} "));

    let answer =
        |answer| rota.shell(&format!("echo {answer} | rota {}", cosign("b", "x.cert")), &[]);
    assert_eq!(answer("no").status.code(), Some(2));
    rota.ok(&format!("{} --yes", cosign("a", "x.cert")));
    assert_eq!(text(), started);

    let mut other = rota.command(&format!("{} --yes", cosign("c", "x.cert")));
    let other = other.stderr(std::process::Stdio::null()).spawn().unwrap();
    assert!(answer("YES").status.success());
    assert_eq!(rota_harness::Process(other).exit_code(), Some(0));
    assert!(rota.ok("authority show x.cert").ends_with("it is complete"));
}

#[test]
fn a_profile_is_cosigned_with_or_without_its_secret_and_stays_private() {
    let (rota, dir) = signers(2);
    let text = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    rota.ok(&format!("authority client {START} --name x --role writer --out x.toml"));
    let profile = text("x.toml");
    let secret = profile.lines().find(|line| line.starts_with("secret_key")).unwrap();
    let secret = secret.split('"').nth(1).unwrap();
    rota.ok("client credential x.toml --out x.cert");
    assert!(!text("x.cert").contains(secret) && !rota.ok("authority show x.toml").contains(secret));

    let join = "client profile --key-file x.toml --cluster cluster.toml --cert x.cert --out y.toml";
    rota.fails(join, 4, "too few signatures");
    for file in ["x.cert", "x.toml"] {
        rota.ok(&format!("{} --yes", cosign("b", file)));
    }
    rota.ok(join);
    assert_eq!(text("x.toml"), text("y.toml"));
    let mode = fs::metadata(dir.path().join("x.toml")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_rotation_shows_what_it_keeps_and_bad_input_is_named() {
    let (rota, dir) = signers(2);
    let [d, e] = ["d", "e"].map(|name| rota.ok(&format!("authority init --dir {name}")));
    let client =
        rota.ok(&format!("authority client {START} --name shop --role admin --out x.toml"));
    let rotate = format!("authority rotate {START} --out x.cert");
    let both = format!("{rotate} --signer {d} --signer {e} --threshold 2");
    rota.fails(&format!("{both} --keep x.toml"), 4, "too few signatures");
    rota.ok(&format!("{} --yes", cosign("b", "x.toml")));
    let late = format!("authority client {START} --name app --role writer --out");
    assert!(!said(&rota, &format!("{late} app.toml")).contains("warning"));
    assert!(said(&rota, &format!("{} --yes", cosign("b", "app.toml"))).contains("signed with"));
    assert!(said(&rota, &format!("{both} --keep app.toml")).contains("keeps no admin"));
    assert!(said(&rota, &format!("{late} late.toml")).contains("has signed a rotation"));
    // As Windows saves a key: in UTF-8 with a byte order mark, and in UTF-16.
    let utf16 = format!("\u{feff}{e}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, bytes) in [("d.pub", format!("\u{feff}{d}\r\n").into_bytes()), ("e.pub", utf16)] {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    let saved = r#"--signer "$(cat d.pub)" --signer "$(cat e.pub)" --threshold 2"#;
    let output = rota.shell(&format!("rota {rotate} {saved} --keep x.toml --keep x.toml"), &[]);
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{warnings}");
    for needless in ["keeps no admin", "former authority", "release 1"] {
        assert!(!warnings.contains(needless), "{warnings}");
    }
    rota.fails("cluster submit x.cert", 4, &format!("the new signer {e} must sign"));
    let shown = rota.ok("authority show x.cert");
    for words in ["but the 1 below", "role admin everywhere", "shop", &client, "3 signatures"] {
        assert!(shown.contains(words), "{shown}");
    }

    let text = fs::read_to_string(dir.path().join("x.cert")).unwrap();
    for (from, to, cause) in [
        ("\"admin\"", "\"reader\"", "not those that it keeps"),
        ("threshold = 2", "threshold = 1", "signature does not match"),
    ] {
        fs::write(dir.path().join("bad.cert"), text.replace(from, to)).unwrap();
        rota.fails(&format!("{} --yes", cosign("b", "bad.cert")), 2, cause);
    }
    let half_signed = &text[..text.rfind("[[kept.signature.signatures]]").unwrap()];
    let rest = &text[text.find("[kept.body]").unwrap()..];
    fs::write(dir.path().join("bad.cert"), [half_signed, rest].concat()).unwrap();
    rota.fails("authority show bad.cert", 2, "too few have signed");
    for (line, cause) in [
        (format!("{rotate} --signer {d} --signer {e} --threshold 3"), "from 1 to 2"),
        (format!("{rotate} --signer {d} --signer {d} --threshold 2"), "twice"),
        (format!("{rotate} --signer {d} --threshold 1"), "from 2 to 12"),
        (format!("{rotate} --signer {d} --signer {e}"), "--threshold"),
        (format!("{both} --to d"), "cannot be used with"),
        (format!("{both} --keep cluster.toml"), "\"certificate\" file is needed"),
        (cosign("b", "-"), "not a regular file"),
    ] {
        rota.fails(&line, 2, cause);
    }
    assert_eq!(fs::read_to_string(dir.path().join("x.cert")).unwrap(), text);
}

#[test]
fn a_clients_name_cannot_steer_the_terminal_or_pass_for_a_line() {
    let dir = tempfile::tempdir().unwrap();
    let show = |grant| {
        let signed =
            fixtures::cosigned(&genesis(), Some(&fixtures::signers(2, &[0, 1])), &[0], grant);
        let file = CertificateFile::new(genesis().cluster(), signed);
        fs::write(dir.path().join("x.cert"), document::render(&file)).unwrap();
        Rota::at(dir.path()).ok("authority show x.cert")
    };
    let with_name = |name: &str| {
        let (key, limits) = (fixtures::member(9).key, Limits::default());
        show(Grant::Client { key, name: name.into(), role: Role::Admin, limits })
    };
    let (padded, lines) =
        (format!("x{}role  reader", " ".repeat(70)), with_name("x").lines().count());
    for name in ["x\nrole  reader", "\x1b[1A\r", "\u{202e}x\u{2028}\u{3164}", "x\" y", &padded] {
        let text = with_name(name);
        assert_eq!(text.lines().count(), lines, "{text}");
        assert!(text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{text}");
        let line = text.lines().find_map(|line| line.strip_prefix("name")).unwrap().trim();
        assert!(line.starts_with('"') && !line.contains("  "), "{line}");
    }

    // A kind that has no words of its own still shows all its fields.
    let text = show(Grant::Extension(Extension { tag: 999, is_required: true, data: "?".into() }));
    assert!(["kind extension", "  999\n", "  3f\n"].iter().all(|it| text.contains(it)), "{text}");
}
