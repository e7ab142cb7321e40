//! The medians as an SVG of bars: a row for each application and delay, a column for each figure.
//!
//! Each panel has a scale of its own from 0, since it is the policies that are compared.

use super::report::{Run, groups};
use super::{Policy, name};
use crate::figures::MIB;
use crate::svg::{document, text};

const LEFT: usize = 200;
const TOP: usize = 70;
const PANEL_WIDTH: usize = 250;
const BAR_WIDTH: f64 = 180.0;
const BAR_STEP: usize = 16;
const ROW_HEIGHT: usize = 3 * BAR_STEP + 16;

type Figure = (&'static str, fn(&Run) -> f64);

const FIGURES: [Figure; 3] = [
    ("Time, s", |run| run.seconds),
    ("Sent, MiB", |run| run.bytes_sent as f64 / MIB),
    ("Memory, MiB", |run| run.memory as f64 / MIB),
];

/// From Okabe and Ito's palette, which the colour-blind can tell apart.
fn colour(policy: Policy) -> &'static str {
    match policy {
        Policy::Update => "#e69f00",
        Policy::Invalidate => "#56b4e9",
        Policy::Adaptive => "#009e73",
    }
}

pub fn draw(medians: &[Run], nodes: u32) -> String {
    let (rows, bold) =
        (groups(medians, |run| (run.application, run.delay_ms)), "font-weight=\"bold\"");
    let (width, height) = (LEFT + FIGURES.len() * PANEL_WIDTH, TOP + rows.len() * ROW_HEIGHT);
    let title = format!("Replication policies on {nodes} nodes. Shorter is better.");
    let mut svg = text(12, 26, "font-size=\"16\"", &title);
    for (column, (heading, _)) in FIGURES.iter().enumerate() {
        svg += &text(LEFT + column * PANEL_WIDTH, TOP - 12, bold, heading);
    }
    for (top, runs) in (TOP..).step_by(ROW_HEIGHT).zip(rows) {
        svg += &text(12, top + 11, bold, &name(runs[0].application));
        svg += &text(12, top + 11 + BAR_STEP, "", &format!("{} ms delay", runs[0].delay_ms));
        for (y, run) in (top..).step_by(BAR_STEP).zip(&runs) {
            svg += &text(LEFT - 8, y + 11, "text-anchor=\"end\"", &name(run.policy));
            for (x, (_, of)) in (LEFT..).step_by(PANEL_WIDTH).zip(FIGURES) {
                let most = runs.iter().map(|run| of(run)).fold(f64::MIN_POSITIVE, f64::max);
                let (length, fill) = ((of(run) / most * BAR_WIDTH) as usize, colour(run.policy));
                svg += &format!(
                    "<rect x=\"{x}\" y=\"{y}\" width=\"{length}\" height=\"13\" fill=\"{fill}\"/>\n"
                );
                svg += &text(x + length + 4, y + 11, "", &format!("{:.2}", of(run)));
            }
        }
    }
    document(width, height, &svg)
}
