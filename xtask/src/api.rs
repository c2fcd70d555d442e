//! The record of what later releases must keep: the library's public items and the messages' fields.

use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use xtask::shell::{self, command, run};

const RECORD: &str = "tests/samples/interface.txt";

fn files(folder: &Path, extension: &str) -> Result<Vec<(String, String)>> {
    let paths: Vec<PathBuf> =
        std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    let read = |path: &PathBuf| {
        Ok((
            path.file_stem().unwrap_or_default().to_string_lossy().into(),
            std::fs::read_to_string(path)?,
        ))
    };
    paths
        .iter()
        .filter(|path| path.extension().is_some_and(|own| own == extension))
        .map(read)
        .collect()
}

fn without_markup(html: &str) -> String {
    let text: String = html
        .replace("<div class=\"where\">", " ")
        .split('<')
        .map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text))
        .collect();
    let text = text
        .replace("&lt;", "<")
        .replace("&gt;", ">")
        .replace("&#39;", "'")
        .replace("&amp;", "&")
        .replace('ⓘ', "");
    text.split_whitespace().collect::<Vec<_>>().join(" ").replace("( ", "(").replace(", )", ")")
}

/// Every signature in the documentation, but for those that come from other crates' traits.
fn public_items() -> Result<Vec<String>> {
    run(command("cargo doc --locked --package tautline --no-deps")
        .env("RUSTDOCFLAGS", "-D warnings"))?;
    let mut lines = Vec::new();
    for (name, page) in files(&shell::target().join("doc/tautline"), "html")?
        .iter()
        .filter(|(name, _)| name.contains('.'))
    {
        // What `Decimal` offers is for its own crate to keep.
        let page = page
            .split("id=\"blanket-implementations\"")
            .next()
            .filter(|_| name != "struct.Decimal")
            .unwrap_or_default();
        let traits_at = ["deref-methods", "trait-implementations", "synthetic-implementations"]
            .iter()
            .find_map(|section| page.find(&format!("id=\"{section}")))
            .unwrap_or(page.len());
        let is_open = page.contains("#[non_exhaustive]") && name.starts_with("enum");
        lines.push(format!("{name}{}", if is_open { ", non-exhaustive" } else { "" }));
        let declarations = page
            .match_indices("item-decl\">")
            .filter(|_| name.starts_with("fn") || name.starts_with("type"));
        for (at, mark) in page
            .match_indices("code-header\">")
            .chain(declarations)
            .chain(page.match_indices("class=\"structfield section-header\">"))
        {
            let rest = &page[at + mark.len()..];
            let end = ["</h3>", "</h4>", "</pre>", "</code>"]
                .iter()
                .filter_map(|end| rest.find(end))
                .min()
                .unwrap_or(0);
            let signature = without_markup(&rest[..end]).replace('§', "");
            let is_incidental =
                ["Freeze", "Unwind", "Unpin", "StructuralPartialEq", "impl !", "> !"]
                    .iter()
                    .any(|word| signature.contains(word));
            if at < traits_at || signature.starts_with("impl") && !is_incidental {
                lines.push(format!("{name}: {signature}"));
            }
        }
    }
    Ok(lines)
}

/// The number and the encoding of each field, and the number of each case.
fn wire_fields() -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (name, source) in files(&shell::project().join("protocol/src/message"), "rs")? {
        let (mut holder, mut attribute) = ("", None);
        for line in source.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
            let words: Vec<_> =
                line.split([' ', ':', '(', ',']).filter(|word| *word != "pub").collect();
            match (&words[..], attribute.take()) {
                (["struct" | "enum", own, ..], _) => holder = own,
                _ if line.starts_with("#[prost(") && !line.contains("oneof") => {
                    attribute = line.get(8..line.len() - 2)
                }
                ([field, ..], Some(attribute)) => {
                    lines.push(format!("wire {name}::{holder}.{field}: {attribute}"))
                }
                ([case, "=", number, ""], None) => {
                    lines.push(format!("wire {name}::{holder}.{case} = {number}"))
                }
                _ => {}
            }
        }
    }
    Ok(lines)
}

/// What there is now, and whether the record has all of it. It fails if anything recorded is gone.
fn compare() -> Result<(String, bool)> {
    let present: BTreeSet<_> = public_items()?.into_iter().chain(wire_fields()?).collect();
    let record = std::fs::read_to_string(shell::project().join(RECORD)).context(RECORD)?;
    let gone: Vec<_> = record.lines().filter(|line| !present.contains(*line)).collect();
    ensure!(
        gone.is_empty(),
        "released programs rely on these, which have changed or gone:\n{}",
        gone.join("\n")
    );
    Ok((
        present.iter().map(|line| format!("{line}\n")).collect(),
        record.lines().count() == present.len(),
    ))
}

pub fn check() -> Result<()> {
    ensure!(
        compare()?.1,
        "the public interface has grown; if that is meant to last, run `cargo xtask api`"
    );
    Ok(())
}

pub fn record() -> Result<()> {
    Ok(std::fs::write(shell::project().join(RECORD), compare()?.0)?)
}
