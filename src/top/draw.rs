//! How `taut top` looks.

use super::state::{POINTS, State};
use ratatui::Frame;
use ratatui::layout::{Constraint::*, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph, Row, Table};
use std::collections::VecDeque;
use tautline_protocol::printable::Printable;

pub fn everything(frame: &mut Frame<'_>, state: &mut State) {
    let [paths, cluster, keys] =
        Layout::vertical([Fill(1), Length(frame.area().height / 4 + 1), Length(1)])
            .areas(frame.area());
    let [left, right] = Layout::horizontal([Fill(2), Fill(3)]).areas(cluster);
    namespace(frame, paths, state);

    let members = state.members.iter().map(|member| {
        Line::from(format!(
            "{:<8} {}",
            Printable(&member.role).to_string(),
            Printable(&member.address)
        ))
    });
    frame.render_widget(
        pane("Members", members.collect(), "the control plane has not answered"),
        left,
    );
    let slow = state.laggards.iter().flat_map(|(publisher, told)| {
        told.slowest.iter().map(move |slow| {
            let share =
                format!("{:>3.0}% full ", 100.0 * slow.backlog as f64 / told.limit.max(1) as f64)
                    .yellow();
            Line::from_iter([
                share,
                Printable(&slow.who).to_string().into(),
                format!(" of {publisher:016x}").dim(),
            ])
        })
    });
    frame.render_widget(pane("Slow subscribers", slow.collect(), "none"), right);

    let hints = "q quit   / search   esc clear   r sort by rate   ↑↓ scroll".dim();
    let search =
        format!("search: {}{}   ", state.search, if state.is_searching { "▏" } else { "" }).bold();
    frame.render_widget(
        Line::from_iter(
            (state.is_searching || !state.search.is_empty())
                .then_some(search)
                .into_iter()
                .chain([hints]),
        ),
        keys,
    );
}

fn frame_with(title: &str) -> Block<'static> {
    Block::bordered()
        .border_style(Style::new().dark_gray())
        .title(format!(" {title} ").cyan().bold())
}

fn pane<'a>(title: &str, lines: Vec<Line<'a>>, if_empty: &'a str) -> Paragraph<'a> {
    Paragraph::new(if lines.is_empty() { vec![if_empty.dim().into()] } else { lines })
        .block(frame_with(title))
}

fn namespace(frame: &mut Frame<'_>, area: Rect, state: &mut State) {
    let (height, count) = (usize::from(area.height.saturating_sub(3)), state.found().len());
    state.first_row = state.first_row.min(count.saturating_sub(height));
    let found = state.found();
    let total: f64 = found.iter().fold(0.0, |total, (_, row)| total + row.rate);
    let more = if state.overflows { ", and more that do not fit" } else { "" };
    let block = frame_with(&state.pattern).title(
        Line::from(format!(" {count} of {} paths{more}, {total:.0} changes/s ", state.rows.len()))
            .right_aligned(),
    );
    let block = state
        .trouble
        .iter()
        .fold(block, |block, trouble| block.title_bottom(format!(" waiting: {trouble} ").yellow()));

    let (shown, mut above) = (&found[state.first_row..count.min(state.first_row + height)], "");
    let widest = shown
        .iter()
        .map(|(path, _)| path.chars().count())
        .max()
        .unwrap_or(0)
        .clamp(12, usize::from(area.width / 2).max(12));
    let rows = shown.iter().map(|(path, row)| {
        // What a path shares with the one above is dimmed, which shows the tree.
        let shared = path
            .match_indices('/')
            .map(|(at, _)| at + 1)
            .take_while(|&end| above.starts_with(&path[..end]))
            .last()
            .unwrap_or(0);
        above = path;
        let cells = [
            Line::from_iter([path[..shared].dim(), Span::from(&path[shared..])]),
            if row.has_gap { "gap".yellow() } else { row.kind.dim() }.into(),
            if row.has_gap { row.text.as_str().dim() } else { row.text.as_str().bold() }.into(),
            Line::from(if row.rate < 0.05 {
                String::new()
            } else {
                format!("{:.*}", usize::from(row.rate < 10.0), row.rate)
            })
            .right_aligned(),
            Line::from(sparkline(&row.history).cyan()).right_aligned(),
        ];
        Row::new(cells)
    });
    let head = Row::new([
        "path".into(),
        "type".into(),
        "value".into(),
        Line::from("per s").right_aligned(),
        Line::from("last 10 s").right_aligned(),
    ])
    .dim();
    frame.render_widget(
        Table::new(
            rows,
            [Length(widest as u16), Length(8), Fill(1), Length(6), Length(POINTS as u16)],
        )
        .header(head)
        .block(block),
        area,
    );
}

fn sparkline(history: &VecDeque<f64>) -> String {
    let (low, high) = history
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), &number| (low.min(number), high.max(number)));
    // With no range the share is NaN, which becomes the lowest bar.
    history
        .iter()
        .map(|number| {
            ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█']
                [(((number - low) / (high - low) * 8.0) as usize).min(7)]
        })
        .collect()
}
