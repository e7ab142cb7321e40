//! The samples as an SVG: a panel for each figure, over one axis of time.

use super::Sample;
use crate::svg::{self, text};

const LEFT: usize = 60;
const WIDTH: usize = 640;
const HEIGHT: usize = 100;
/// Above each panel, for its heading.
const GAP: usize = 40;
const LABEL_SECONDS: usize = 20;

type Figure = (&'static str, fn(&Sample) -> u32);

const FIGURES: [Figure; 3] = [
    ("Requests answered a second", |it| it.answered),
    ("Nodes", |it| it.nodes),
    ("Misses a second", |it| it.misses),
];

pub(super) fn draw(samples: &[Sample]) -> String {
    let (mut body, end) = (String::new(), "text-anchor=\"end\"");
    let x = |second: usize| LEFT + second * WIDTH / samples.len();
    for (bottom, (heading, of)) in (GAP + HEIGHT..).step_by(GAP + HEIGHT).zip(FIGURES) {
        let most = samples.iter().map(of).max().unwrap_or(0).max(1) as usize;
        let y = |sample| bottom - of(sample) as usize * HEIGHT / most;
        let step = |(at, sample)| format!("{},{1} {2},{1} ", x(at), y(sample), x(at + 1));
        let points: String = samples.iter().enumerate().map(step).collect();
        body += &text(LEFT, bottom - HEIGHT - 12, "font-weight=\"bold\"", heading);
        body += &text(LEFT - 8, bottom - HEIGHT + 4, end, &most.to_string());
        body += &text(LEFT - 8, bottom + 4, end, "0");
        body += &format!(
            "<path d=\"M{LEFT},{bottom} v-{HEIGHT} v{HEIGHT} h{WIDTH}\" fill=\"none\" stroke=\"gray\"/>\n\
             <polyline points=\"{points}\" fill=\"none\" stroke=\"#0072b2\" stroke-width=\"2\"/>\n"
        );
    }
    let bottom = FIGURES.len() * (GAP + HEIGHT);
    for second in (0..=samples.len()).step_by(LABEL_SECONDS) {
        body += &text(x(second), bottom + 20, "text-anchor=\"middle\"", &format!("{second} s"));
    }
    svg::document(LEFT + WIDTH + GAP, bottom + GAP, &body)
}
