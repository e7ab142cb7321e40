//! ECRAM's real-time ray tracer on MapReduce: a round for each frame.
//!
//! The frame is one shared object. Each worker reads where the sphere is, and renders a part that
//! is whole blocks, so that no two conflict. Worker 0 then reads the frame, stores it as a PNG and
//! moves the sphere. Only it needs the pixels, which it says with a hint.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::mapreduce::{self, MapReduce};
use atoll_sdk::{Error, Hint, Job, Result, Tx, ensure};
use raytrace_core::{PIXEL_BYTES, Screen, position};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Parts start at multiples of this, which are at the start of a 4 KiB block.
const STRIP_PIXELS: u32 = 4_096;
/// A part is at most 3 MiB.
const MAX_PART_STRIPS: u32 = 256;
const MAX_PIXELS: u64 = 4_096 * 4_096;
const MAX_FRAMES: u32 = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    width: u32,
    height: u32,
    frames: u32,
    /// What the frames' keys start with.
    prefix: Option<String>,
}

#[derive(Serialize)]
struct Film {
    frames: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Scene {
    frame: u32,
    sphere: [f32; 3],
}

struct Studio<'a> {
    job: &'a Job,
    screen: Screen,
    canvas: String,
    film: Film,
}

#[atoll_sdk::job]
fn run(job: &Job, Run { width, height, frames, prefix }: Run) -> Result<Film> {
    ensure!(
        (1..=MAX_PIXELS).contains(&(u64::from(width) * u64::from(height))),
        code = "invalid_argument",
        "a frame has 1 to {MAX_PIXELS} pixels, not {width} by {height}"
    );
    ensure!(frames <= MAX_FRAMES, code = "invalid_argument", "ask for at most {MAX_FRAMES} frames");
    let prefix = prefix.unwrap_or_else(|| format!("frames/{}/", job.id()));
    let film =
        Film { frames: (0..frames).map(|frame| format!("{prefix}{frame:04}.png")).collect() };
    let mut studio =
        Studio { job, screen: Screen { width, height }, canvas: job.key("frame"), film };
    // At every start, since worker 0 may be on another node by then.
    if job.index() == 0 {
        job.transact(Strict, |tx| studio.prepare(tx))?;
    }
    mapreduce::run(job, "frames", &mut studio, || Ok(Scene::at(0)))?;
    Ok(studio.film)
}

impl Scene {
    fn at(frame: u32) -> Self {
        Self { frame, sphere: position(frame) }
    }
}

impl Studio<'_> {
    fn bytes(&self) -> u32 {
        self.screen.pixels() * PIXEL_BYTES as u32
    }

    fn strips(&self) -> u32 {
        self.screen.pixels().div_ceil(STRIP_PIXELS)
    }

    fn prepare(&self, tx: &Tx) -> Result<()> {
        if tx.stat(&self.canvas)?.is_none() {
            tx.write(&self.canvas, (self.bytes() - 1).into(), [0])?;
        }
        self.job.hint(tx, &self.canvas, Hint::Mine)
    }
}

impl MapReduce for Studio<'_> {
    type State = Scene;
    // The parts meet in the frame, so there is nothing to reduce.
    type Key = ();
    type Value = ();

    fn tasks(&self, scene: &Scene) -> u32 {
        if scene.frame as usize == self.film.frames.len() {
            return 0;
        }
        self.job.workers().clamp(self.strips().div_ceil(MAX_PART_STRIPS), self.strips())
    }

    fn map(&mut self, tx: &Tx, scene: &Scene, task: u32) -> Result<Vec<((), ())>> {
        let start_of = |task: u32| {
            (self.strips() * task / self.tasks(scene) * STRIP_PIXELS).min(self.screen.pixels())
        };
        let part = self.screen.render(scene.sphere, start_of(task)..start_of(task + 1));
        tx.write(&self.canvas, u64::from(start_of(task)) * PIXEL_BYTES as u64, part)?;
        Ok(Vec::new())
    }

    fn reduce(&self, (): &(), (): (), (): ()) {}

    fn conclude(&mut self, tx: &Tx, scene: &Scene, _: BTreeMap<(), ()>) -> Result<Scene> {
        let pixels =
            tx.get(&self.canvas)?.ok_or_else(|| Error::new("the frame has been deleted"))?;
        tx.set(&self.film.frames[scene.frame as usize], self.screen.encode(&pixels)?)?;
        self.job.progress((scene.frame + 1).into(), self.film.frames.len() as u64);
        Ok(Scene::at(scene.frame + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_sdk::testing::{Space, Workers, json};

    #[test]
    fn each_png_has_the_pixels_of_a_frame_rendered_whole_whoever_rendered_its_parts() {
        let screen = Screen { width: 150, height: 83 };
        for workers in [1, 3, 7] {
            let (space, args) = (Space::new(), json!({"width": 150, "height": 83, "frames": 2}));
            let film = space.run_job("run", Workers::unlucky(workers), args).unwrap();
            for frame in 0..2 {
                let key = film["frames"][frame as usize].as_str().unwrap();
                let file = std::io::Cursor::new(space.run(|tx| tx.get(key)).unwrap().unwrap());
                let mut pixels = vec![0; 150 * 83 * PIXEL_BYTES];
                png::Decoder::new(file).read_info().unwrap().next_frame(&mut pixels).unwrap();
                assert!(pixels == screen.render(position(frame), 0..screen.pixels()));
            }
        }
    }

    #[test]
    fn a_frame_with_no_pixels_or_too_many_is_refused() {
        for (width, height) in [(0, 5), (u32::MAX, u32::MAX)] {
            let args = json!({"width": width, "height": height, "frames": 1});
            let error = Space::new().run_job("run", Workers::new(1), args).unwrap_err();
            assert_eq!(error.code(), "invalid_argument");
        }
    }
}
