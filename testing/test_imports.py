"""Shows on small crates what imports.py takes for a circle, and what it does not."""

import subprocess
import sys
import unittest
from pathlib import Path
from tempfile import TemporaryDirectory

import imports

# `a` imports `b`. Each test gives `b` a way to import `a`, or something that only looks like one.
LIB = "mod a; mod b; pub use a::{A, A as Renamed}; pub use b::B;"
A = "use crate::b::B; pub struct A; pub const N: u8 = 0;"


class Circles(unittest.TestCase):
    def crate(self, files: dict[str, str]) -> Path:
        crate = Path(self.enterContext(TemporaryDirectory()))
        for name, text in files.items():
            file = crate / "src" / f"{name}.rs"
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        return crate

    def circles(self, files: dict[str, str]) -> list[str]:
        return [report.splitlines()[0].split(": ")[1] for report in imports.check(self.crate(files))]

    def test_each_way_to_import_closes_a_circle(self) -> None:
        for b in [
            "use crate::a::A;",
            "use super::a;",
            "use crate::A;",
            "use crate::Renamed as Again;",
            "use crate::{b::{self, B,}, a::{self as other}};",
            "use crate::a::*;",
            "use super::*; fn f(_: A) {}",
            "fn f() { for _ in 0..crate::a::N {} }",
            "fn f() { use crate::A; }",
            "mod inner { fn f(_: super::super::A) {} }",
            "macro_rules! m { () => { $crate::A }; }",
            "fn f<'x>(_: &'x u8) -> char { '\"' } use crate::A; const S: &str = \"\";",
            "#[cfg(test)] mod tests { } use crate::A;",
            "struct S { #[cfg(test)] x: u8, y: crate::A }",
        ]:
            with self.subTest(b):
                self.assertEqual(self.circles({"lib": LIB, "a": A, "b": b}), ["a -> b -> a"])

    def test_comments_text_tests_and_other_crates_are_no_imports(self) -> None:
        for b in [
            "/// [`crate::A`]\npub struct B;",
            "/* /* nested */ use crate::A; */",
            'const S: &str = "\\" crate::A"; const R: &str = r#"" crate::A"#;',
            "#[cfg(test)] mod tests { use crate::A; }",
            "#[cfg(test)] mod tests;",
            "#[cfg(test)] impl<T, U> From<crate::A> for B<T, U> {}",
            "use other::a::A; fn f(_: other::A) {}",
            "use super::*; struct A; fn f(a: A) { a.N }",
        ]:
            with self.subTest(b):
                self.assertEqual(self.circles({"lib": LIB, "a": A, "b": b}), [])

    def test_names_are_followed_through_globs_and_chains_of_reexports(self) -> None:
        files = {
            "lib": "mod a; mod b; pub use a::*;",
            "a/mod": "mod deep; pub use self::deep::A; pub use super::*;",
            "a/deep": A,
            "b": "use crate::{A, Unknown};",
        }
        self.assertEqual(self.circles(files), ["a -> b -> a"])

    def test_a_long_circle_between_the_files_of_a_folder(self) -> None:
        files = {
            "lib": "mod f;",
            "f": "mod a; mod b; mod c; use a::A;",
            "f/a": "use super::b::B; pub struct A;",
            "f/b": "use crate::f::c::C;",
            "f/c": "use super::A;",
        }
        self.assertEqual(self.circles(files), ["f::a -> f::b -> f::c -> f::a"])

    def test_folders_are_in_a_circle_even_if_no_two_files_are(self) -> None:
        files = {"lib": LIB, "a/mod": "mod x; mod y;", "a/x": A, "a/y": "", "b": "use crate::a::y::Y;"}
        self.assertEqual(self.circles(files), ["a -> b -> a"])

    def test_a_parent_may_spread_its_impl_blocks_over_its_children(self) -> None:
        files = {
            "lib": "mod f; pub use f::F;",
            "f/mod": "mod a; mod b; use a::A; use b::B; pub struct F(A, B);",
            "f/a": "use super::F; pub struct A; impl F { fn a(&self) { self.b() } }",
            "f/b": "use crate::F; pub struct B; impl F { fn b(&self) { Self::a(self) } }",
        }
        self.assertEqual(self.circles(files), [])

    def test_the_command_says_where_and_fails(self) -> None:
        for files, code, expected in [
            ({"lib": LIB, "a": A, "b": ""}, 0, ""),
            ({"main": LIB, "a": A, "b": "/*\n*/\nuse crate::A;"}, 1, "src/b.rs:3: crate::A"),
            ({"lib": LIB, "a": A}, 2, "found no file for `mod b`"),
            ({}, 2, "has no src/lib.rs"),
        ]:
            with self.subTest(code=code):
                command = [sys.executable, imports.__file__, str(self.crate(files))]
                result = subprocess.run(command, capture_output=True, text=True)
                self.assertEqual(result.returncode, code)
                self.assertIn(expected, result.stdout + result.stderr)

    def test_the_product_is_every_member_but_the_test_tools(self) -> None:
        workspace = self.crate({})
        for crate in ("agent", "modes/one", "testing/sim"):
            (workspace / crate).mkdir(parents=True)
        (workspace / "Cargo.toml").write_text('workspace.members = ["testing/sim", "agent", "modes/*"]')
        self.assertEqual(imports.product_crates(workspace), [workspace / "agent", workspace / "modes/one"])
