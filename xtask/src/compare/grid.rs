//! Running some systems on some workloads, in turn and several times, and laying out the figures.

use super::runs::{Report, Runner};
use anyhow::Result;
use std::collections::HashMap;

/// A name for the reader, and the words for the runner.
pub type Named<'a> = (&'a str, &'a str);

/// A workload with this in it runs beside the same system's stream, in two more processes.
pub const BESIDE_A_STREAM: &str = "--beside-a-stream";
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
    pub systems: &'a [Named<'a>],
    pub workloads: &'a [Named<'a>],
    /// By system and workload.
    reports: Vec<Vec<Vec<Report>>>,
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
        let kind = if workload.starts_with("ping") { "ping" } else { "stream" };
        let key = (system.to_owned(), kind.to_owned());
        if !self.tunings.contains_key(&key)
            && (system.starts_with("netidx") || system.starts_with("zenoh"))
        {
            let cost = |words: &str| {
                self.runner.measure(words, &format!("{kind} --seconds {}", self.seconds)).map(
                    |report| {
                        report
                            .get("p50_ns")
                            .or(report.get("ns_per_update"))
                            .and_then(|cost| cost.as_f64())
                    },
                )
            };
            let other = format!("{system} --alternative");
            let better = if cost(&other)? < cost(system)? { other } else { system.into() };
            self.tunings.insert(key.clone(), better);
        }
        Ok(self.tunings.get(&key).map_or(system, String::as_str).into())
    }

    pub fn grid<'a>(
        &mut self,
        systems: &'a [Named<'a>],
        workloads: &'a [Named<'a>],
    ) -> Result<Grid<'a>> {
        let mut reports = vec![vec![Vec::new(); workloads.len()]; systems.len()];
        for (column, &(title, workload)) in workloads.iter().enumerate() {
            let words = format!(
                "{} --seconds {}",
                workload.replace(BESIDE_A_STREAM, "").replace(ONCE, ""),
                self.seconds
            );
            for (row, &(name, system)) in (0..if workload.contains(ONCE) { 1 } else { self.rounds })
                .flat_map(|_| systems.iter().enumerate())
            {
                eprintln!("{title}: {name}");
                let (tuned, for_stream) = (
                    self.tuned(system, workload)?,
                    self.tuned(&system.replace("--idle spin", ""), "stream")?,
                );
                let _stream = workload
                    .contains(BESIDE_A_STREAM)
                    .then(|| self.runner.background(&for_stream, "stream --seconds 120"))
                    .transpose()?;
                let report = self.runner.measure(&tuned, &words)?;
                self.machine = report
                    .get("machine")
                    .and_then(|machine| machine.as_str())
                    .unwrap_or(&self.machine)
                    .into();
                reports[row][column].push(report);
            }
        }
        Ok(Grid { systems, workloads, reports })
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

impl Grid<'_> {
    fn sorted(&self, system: usize, workload: usize, key: &str) -> Vec<f64> {
        let mut figures: Vec<_> = self.reports[system][workload]
            .iter()
            .filter_map(|report| report.get(key)?.as_f64())
            .collect();
        figures.sort_by(f64::total_cmp);
        figures
    }

    pub fn median(&self, system: usize, workload: usize, key: &str) -> f64 {
        let figures = self.sorted(system, workload, key);
        figures.get(figures.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// The median and the range, divided by `unit`.
    pub fn cell(&self, system: usize, workload: usize, key: &str, unit: f64) -> String {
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
        let row = |(system, (name, _)): (usize, &Named<'_>)| {
            [name.to_string()]
                .into_iter()
                .chain(
                    (0..self.workloads.len())
                        .map(|workload| self.cell(system, workload, key, unit)),
                )
                .collect()
        };
        table(
            [corner].into_iter().chain(self.workloads.iter().map(|&(title, _)| title)),
            self.systems.iter().enumerate().map(row),
        )
    }

    /// A row for each system, and a column for each title and key of one workload.
    pub fn by_key(&self, workload: usize, keys: &[Named<'_>], unit: f64) -> String {
        let row = |(system, (name, _)): (usize, &Named<'_>)| {
            [name.to_string()]
                .into_iter()
                .chain(keys.iter().map(|(_, key)| self.cell(system, workload, key, unit)))
                .collect()
        };
        table(
            [self.workloads[workload].0].into_iter().chain(keys.iter().map(|&(title, _)| title)),
            self.systems.iter().enumerate().map(row),
        )
    }

    /// A row for each title, key and unit of the one system's one workload.
    pub fn listing(&self, keys: &[(&str, &str, f64)]) -> String {
        table(
            ["Figure", "Measured"],
            keys.iter().map(|&(title, key, unit)| vec![title.into(), self.cell(0, 0, key, unit)]),
        )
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
