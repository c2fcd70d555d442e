//! Running some systems on some workloads, in turn and several times, and laying out the figures.

use super::runs::{Report, Runner};
use anyhow::{Context, Result};
use std::collections::HashMap;

/// A name for the reader, and the words for the runner.
pub type Named<'a> = (&'a str, &'a str);

/// A workload with this in it is one of many that are alike, and runs for a share of the time.
pub const BRIEF: &str = "--brief";
const BRIEF_SHARE: f64 = 0.4;
/// One with this takes so long to set up that it runs only once.
pub const ONCE: &str = "--once";

pub struct Bench {
    runner: Runner,
    rounds: usize,
    seconds: f64,
    /// The better way to run each peer, by its words and the name of the workload.
    tunings: HashMap<(String, String), String>,
    pub machine: String,
}

pub struct Grid<'a> {
    systems: Vec<Named<'a>>,
    workloads: Vec<Named<'a>>,
    /// By system and workload.
    reports: HashMap<(Named<'a>, Named<'a>), Vec<Report>>,
}

impl Bench {
    pub fn new(rounds: usize, seconds: f64) -> Result<Self> {
        Ok(Self {
            runner: Runner::new()?,
            rounds,
            seconds,
            tunings: HashMap::new(),
            machine: String::new(),
        })
    }

    /// Tries both ways of the peers that have two, on the plain workload, and keeps the faster.
    fn tuned(&mut self, system: &str, workload: &str) -> Result<String> {
        if !system.starts_with("netidx") && !system.starts_with("zenoh") {
            return Ok(system.into());
        }
        let (plain, figure) = match workload.split(' ').next() {
            Some(name @ ("ping" | "latency")) => (name, "p50_ns"),
            _ => ("stream", "ns_per_update"),
        };
        let key = (system.to_owned(), plain.to_owned());
        if let Some(better) = self.tunings.get(&key) {
            return Ok(better.clone());
        }
        let cost = |way: &str| {
            let report =
                self.runner.measure(way, &format!("{plain} --seconds {}", self.seconds))?;
            report.get(figure).and_then(|cost| cost.as_f64()).context("a figure is missing")
        };
        let other = format!("{system} --alternative");
        let better = if cost(&other)? < cost(system)? { other } else { system.into() };
        self.tunings.insert(key, better.clone());
        Ok(better)
    }

    /// Runs every system on every workload.
    pub fn grid<'a>(&mut self, systems: &[Named<'a>], workloads: &[Named<'a>]) -> Result<Grid<'a>> {
        self.some(systems, workloads, |_, _| true)
    }

    /// Runs each system on the workloads for which `runs(system, workload)` holds.
    pub fn some<'a>(
        &mut self,
        systems: &[Named<'a>],
        workloads: &[Named<'a>],
        runs: impl Fn(Named<'a>, Named<'a>) -> bool,
    ) -> Result<Grid<'a>> {
        let mut reports: HashMap<_, Vec<_>> = HashMap::new();
        for &workload in workloads {
            let rounds = if workload.1.contains(ONCE) { 1 } else { self.rounds };
            for _ in 0..rounds {
                for &system in systems {
                    if runs(system, workload) {
                        let report = self.measure(system, workload)?;
                        reports.entry((system, workload)).or_default().push(report);
                    }
                }
            }
        }
        Ok(Grid { systems: systems.into(), workloads: workloads.into(), reports })
    }

    fn measure(&mut self, system: Named<'_>, (title, words): Named<'_>) -> Result<Report> {
        eprintln!("{title}: {}", system.0);
        let seconds = if words.contains(BRIEF) { self.seconds * BRIEF_SHARE } else { self.seconds };
        let words = words.replace(BRIEF, "").replace(ONCE, "");
        let tuned = self.tuned(system.1, &words)?;
        let report = self.runner.measure(&tuned, &format!("{words} --seconds {seconds:.3}"))?;
        if let Some(machine) = report.get("machine").and_then(|machine| machine.as_str()) {
            self.machine = machine.into();
        }
        Ok(report)
    }
}

/// Three significant digits, or all that are before the point.
pub fn figure(number: f64) -> String {
    let places = (2.0 - number.abs().max(1e-9).log10().floor()).clamp(0.0, 5.0);
    format!("{number:.*}", places as usize)
}

pub fn table(
    head: impl IntoIterator<Item = impl Into<String>>,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let head: Vec<String> = head.into_iter().map(Into::into).collect();
    let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
    let rule = format!("|{}\n", "---|".repeat(head.len()));
    [line(head), rule].into_iter().chain(rows.into_iter().map(line)).collect()
}

/// The corner of a table, and then the titles of its columns.
fn head<'a>(corner: &'a str, columns: &[Named<'a>]) -> Vec<&'a str> {
    let mut head = vec![corner];
    head.extend(columns.iter().map(|(title, _)| title));
    head
}

fn row(title: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    let mut row = vec![title.into()];
    row.extend(cells);
    row
}

impl<'a> Grid<'a> {
    fn sorted(&self, system: Named<'a>, workload: Named<'a>, key: &str) -> Vec<f64> {
        let Some(reports) = self.reports.get(&(system, workload)) else { return Vec::new() };
        let mut figures: Vec<_> =
            reports.iter().filter_map(|report| report.get(key)?.as_f64()).collect();
        figures.sort_by(f64::total_cmp);
        figures
    }

    pub fn median(&self, system: Named<'a>, workload: Named<'a>, key: &str) -> f64 {
        let figures = self.sorted(system, workload, key);
        figures.get(figures.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// One system's median, over another's.
    pub fn ratio(
        &self,
        system: Named<'a>,
        other: Named<'a>,
        workload: Named<'a>,
        key: &str,
    ) -> f64 {
        self.median(system, workload, key) / self.median(other, workload, key)
    }

    /// The median and the range, divided by `unit`.
    fn cell(&self, system: Named<'a>, workload: Named<'a>, key: &str, unit: f64) -> String {
        let [median, low, high] = match &self.sorted(system, workload, key)[..] {
            [] => return String::new(),
            [only] => return figure(only / unit),
            all @ [low, .., high] => {
                [all[all.len() / 2], *low, *high].map(|number| figure(number / unit))
            }
        };
        format!("**{median}** ({low}–{high})")
    }

    /// A row for each system, and a column for each workload.
    pub fn by_workload(&self, corner: &str, key: &str, unit: f64) -> String {
        let mut rows = Vec::new();
        for &system in &self.systems {
            let cells =
                self.workloads.iter().map(|&workload| self.cell(system, workload, key, unit));
            rows.push(row(system.0, cells));
        }
        table(head(corner, &self.workloads), rows)
    }

    /// A row for each workload, and a column for each system.
    pub fn by_system(&self, corner: &str, key: &str) -> String {
        let mut rows = Vec::new();
        for &workload in &self.workloads {
            let cells = self.systems.iter().map(|&system| self.cell(system, workload, key, 1.0));
            rows.push(row(workload.0, cells));
        }
        table(head(corner, &self.systems), rows)
    }

    /// A row for each system, and a column for each title and key of one workload.
    pub fn by_key(&self, workload: Named<'a>, keys: &[Named<'_>], unit: f64) -> String {
        let mut rows = Vec::new();
        for &system in &self.systems {
            let cells = keys.iter().map(|(_, key)| self.cell(system, workload, key, unit));
            rows.push(row(system.0, cells));
        }
        table(head(workload.0, keys), rows)
    }

    /// A figure of the one system's one workload.
    pub fn only(&self, key: &str) -> f64 {
        self.median(self.systems[0], self.workloads[0], key)
    }

    /// A row for each title, key and unit of the one system's one workload.
    pub fn listing(&self, keys: &[(&str, &str, f64)]) -> String {
        let mut rows = Vec::new();
        for &(title, key, unit) in keys {
            rows.push(vec![title.into(), self.cell(self.systems[0], self.workloads[0], key, unit)]);
        }
        table(["Figure", "Measured"], rows)
    }
}

/// Ratios, each against its target.
#[derive(Default)]
pub struct Targets(Vec<Vec<String>>);

impl Targets {
    pub fn at_most(&mut self, what: &str, measured: f64, target: f64) {
        self.add(what, measured, format!("≤ {target}"), measured <= target);
    }

    pub fn at_least(&mut self, what: &str, measured: f64, target: f64) {
        self.add(what, measured, format!("≥ {target}"), measured >= target);
    }

    fn add(&mut self, what: &str, measured: f64, target: String, holds: bool) {
        self.0.push(vec![
            what.into(),
            figure(measured),
            target,
            if holds { "yes" } else { "**no**" }.into(),
        ]);
    }

    pub fn finish(self) -> String {
        table(["Ratio", "Measured", "Target", "Holds"], self.0)
    }
}
