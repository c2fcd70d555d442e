//! The manual's two charts, as SVG on a logarithmic scale.

use super::grid::figure;
use anyhow::Result;

const OURS: &str = "#0b7a75";
const OTHERS: [&str; 5] = ["#c2410c", "#d99a00", "#7c3aed", "#2563eb", "#be185d"];
const GREY: &str = "#8a94a3";

/// The powers of ten around some figures, and where a figure lies between them, from 0 to 1.
fn scale(figures: impl Iterator<Item = f64>) -> (Vec<f64>, impl Fn(f64) -> f64) {
    let (low, high) = figures.map(f64::log10).fold((f64::MAX, f64::MIN), |(low, high), power| {
        (low.min(power.floor()), high.max(power.floor() + 1.0))
    });
    ((low as i32..=high as i32).map(|power| 10f64.powi(power)).collect(), move |figure: f64| {
        (figure.log10() - low) / (high - low)
    })
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}'>{words}</text>\n")
}

fn write(name: &str, title: &str, height: f64, body: &str) -> Result<()> {
    let svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 720 {height}' width='720' font-family='sans-serif' font-size='13' fill='#1f2937'>\n\
         <title>{title}</title>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='16' y='26' font-size='15' font-weight='bold'>{title}</text>\n{body}</svg>\n"
    );
    Ok(std::fs::write(xtask::shell::project().join(format!("docs/{name}.svg")), svg)?)
}

pub fn bars(name: &str, title: &str, bars: &[(String, f64)]) -> Result<()> {
    let (ticks, share) = scale(bars.iter().map(|&(_, figure)| figure).chain([1.0]));
    let bottom = 48.0 + 28.0 * bars.len() as f64;
    let x = |figure| 170.0 + 490.0 * share(figure);
    let mut body = String::new();
    for tick in ticks {
        body += &format!("<path d='M{:.0} 42V{bottom}' stroke='#e5e7eb'/>\n", x(tick));
        body += &text(x(tick), bottom + 16.0, "middle", &tick.to_string());
    }
    for (row, (name, cost)) in bars.iter().enumerate() {
        let y = 48.0 + 28.0 * row as f64;
        let colour = if name.starts_with("Tautline") { OURS } else { GREY };
        let width = x(*cost) - 170.0;
        body +=
            &format!("<rect x='170' y='{y}' width='{width:.0}' height='20' fill='{colour}'/>\n");
        body += &text(162.0, y + 15.0, "end", name);
        body += &text(x(*cost) + 6.0, y + 15.0, "start", &figure(*cost));
    }
    write(name, &format!("{title} (log scale; less is better)"), bottom + 30.0, &body)
}

pub fn lines(name: &str, title: &str, steps: &[&str], series: &[(String, Vec<f64>)]) -> Result<()> {
    let (ticks, share) = scale(series.iter().flat_map(|(_, figures)| figures).copied());
    let x = |step: usize| 70.0 + 420.0 * step as f64 / (steps.len() - 1) as f64;
    let y = |figure| 330.0 - 280.0 * share(figure);
    let mut others = OTHERS.iter().cycle();
    let mut body = String::new();
    for tick in ticks {
        body += &format!("<path d='M70 {:.0}H490' stroke='#e5e7eb'/>\n", y(tick));
        body += &text(62.0, y(tick) + 4.0, "end", &tick.to_string());
    }
    body.extend(steps.iter().enumerate().map(|(step, name)| text(x(step), 350.0, "middle", name)));
    for (row, (name, figures)) in series.iter().enumerate() {
        let colour = if name.starts_with("Tautline") {
            OURS
        } else if name.starts_with("Bare") {
            GREY
        } else {
            others.next().unwrap_or(&GREY)
        };
        let dashes = if name.ends_with("shm") { "5 3" } else { "none" };
        let pen =
            format!("fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'");
        let mut points = String::new();
        for (step, &figure) in figures.iter().enumerate() {
            points += &format!("{:.0},{:.0} ", x(step), y(figure));
        }
        let legend = 60.0 + 24.0 * row as f64;
        body += &format!("<polyline points='{points}' {pen}/>\n");
        body += &format!("<path d='M515 {legend}h28' {pen}/>\n");
        body += &text(550.0, legend + 4.0, "start", name);
    }
    write(name, &format!("{title} (log scale)"), 366.0, &body)
}
