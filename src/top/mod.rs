//! `taut top`: its keys, and the loop that feeds and draws the view.

mod draw;
mod state;

use crate::options::{Global, Reach};
use anyhow::{Context, Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use state::State;
use std::io::IsTerminal;
use std::time::{Duration, Instant};
use tautline::{ErrorKind, Options, Pattern, Subscriber, Updates};

const FRAME: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The paths to show
    #[arg(default_value = "/**")]
    pattern: Pattern,
    #[command(flatten)]
    reach: Reach,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    ensure!(std::io::stdout().is_terminal(), "it needs a terminal; `taut sub` writes to a pipe");
    let (subscriber, mut updates) = Subscriber::new(&args.reach.config(global)?)?;
    // Conflated, so that looking never slows a publisher.
    let _subscription =
        subscriber.subscribe_with(&args.pattern, Options::default().conflate(true))?;
    let mut terminal = ratatui::try_init().context("cannot take over the terminal")?;
    let outcome = show(&mut terminal, State::new(args.pattern.clone(), subscriber), &mut updates);
    ratatui::restore();
    outcome
}

fn show(terminal: &mut DefaultTerminal, mut state: State, updates: &mut Updates) -> Result<()> {
    let mut signals = crate::server::stop_signals()?;
    while signals.pending().next().is_none() {
        let next = Instant::now() + FRAME;
        while let Some(left) = next.checked_duration_since(Instant::now()) {
            match updates.recv_timeout(left) {
                Err(cause) if cause.kind() == ErrorKind::TimedOut => {}
                events => events?.for_each(|event| state.take(event)),
            }
        }
        state.sample();
        while event::poll(Duration::ZERO)? {
            if let Event::Key(key) = event::read()?
                && !press(&mut state, key)
            {
                return Ok(());
            }
        }
        terminal.draw(|frame| draw::everything(frame, &mut state))?;
    }
    Ok(())
}

/// Says whether to go on.
fn press(state: &mut State, key: KeyEvent) -> bool {
    match (key.code, state.is_searching) {
        (KeyCode::Char('c'), _) if key.modifiers == KeyModifiers::CONTROL => return false,
        (KeyCode::Char('q'), false) => return false,
        (KeyCode::Char('/'), false) => state.is_searching = true,
        (KeyCode::Char('r'), false) => state.sorts_by_rate ^= true,
        (KeyCode::Char(letter), true) => (state.search.push(letter), state.first_row = 0).0,
        (KeyCode::Backspace, true) => drop(state.search.pop()),
        (KeyCode::Enter, _) => state.is_searching = false,
        (KeyCode::Esc, _) => (state.search, state.is_searching) = Default::default(),
        (KeyCode::Down | KeyCode::Char('j'), _) => state.first_row += 1,
        (KeyCode::Up | KeyCode::Char('k'), _) => {
            state.first_row = state.first_row.saturating_sub(1)
        }
        (KeyCode::PageDown, _) => state.first_row += 20,
        (KeyCode::PageUp, _) => state.first_row = state.first_row.saturating_sub(20),
        _ => {}
    }
    true
}
