//! k-means on MapReduce.
//!
//! Worker 0 parses the input, keeps the first part of the points, and shares the rest as an array. In each round every worker reads the
//! centres, assigns its part of the points, and writes its sums, of which worker 0 makes the next
//! centres. A worker keeps its points, since they never change.

mod generate;

use atoll_sdk::Consistency::Strict;
use atoll_sdk::mapreduce::{self, MapReduce};
use atoll_sdk::{Error, Job, Level, Result, Text, Tx, ensure};
use kmeans_core::{Cluster, Points, Table};
use serde::{Deserialize, Serialize};
use std::cell::Cell;
use std::collections::BTreeMap;

/// The coordinates in one read or write of the array.
const PIECE: usize = 1 << 18;
/// The most coordinates of all centres together, which every round carries.
const MAX_CENTRE_COORDINATES: usize = 1 << 18;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    input: String,
    k: usize,
    max_rounds: Option<u32>,
}

#[derive(Default, Serialize, Deserialize)]
struct Answer {
    inertia: f64,
    sizes: Vec<u64>,
    rounds: u32,
    /// Whether it ended because no point moved.
    converged: bool,
}

#[derive(Serialize, Deserialize)]
struct State {
    input_version: u64,
    points: u64,
    dimensions: usize,
    centres: Vec<f64>,
    answer: Answer,
}

/// A cluster's size, inertia and sums.
type Sums = (u64, f64, Vec<f64>);

struct Lloyd<'a> {
    job: &'a Job,
    input: &'a str,
    max_rounds: u32,
    /// The first part, if this worker has just loaded the input.
    loaded: &'a Cell<Option<Points>>,
    parts: BTreeMap<u32, Points>,
}

#[atoll_sdk::job]
fn run(job: &Job, Run { input, k, max_rounds }: Run) -> Result<Answer> {
    let max_rounds = max_rounds.unwrap_or(1_000);
    ensure!(k > 0, code = "invalid_argument", "k must be at least 1");
    ensure!(max_rounds > 0, code = "invalid_argument", "max_rounds must be at least 1");
    // A lone worker's rounds then wait for no log.
    job.allow_local_commits(job.workers() == 1);
    let loaded = &Cell::new(None);
    let mut lloyd = Lloyd { job, input: &input, max_rounds, loaded, parts: BTreeMap::new() };
    Ok(mapreduce::run(job, "rounds", &mut lloyd, || load(job, &input, k, loaded))?.answer)
}

/// The input, and its version.
fn read_input(tx: &Tx, input: &str) -> Result<(Vec<u8>, u64)> {
    let found = tx.get(input)?.zip(tx.stat(input)?).map(|(file, it)| (file, it.version));
    found.ok_or_else(|| Error::with_code("not_found", format!("{input:?} does not exist")))
}

fn parse(input: &str, file: Vec<u8>) -> Result<Table> {
    kmeans_core::parse(&Text::from_file(file)?)
        .map_err(|cause| Error::with_code("invalid_input", format!("{input:?}: {cause}")))
}

fn load(job: &Job, input: &str, k: usize, loaded: &Cell<Option<Points>>) -> Result<State> {
    let (file, input_version) = job.transact(Strict, |tx| read_input(tx, input))?;
    let Table { dimensions, coordinates } = parse(input, file)?;
    let points = coordinates.len() / dimensions;
    let most = points.min(MAX_CENTRE_COORDINATES / dimensions);
    ensure!(k <= most, code = "invalid_argument", "k is {k}, but {input:?} allows at most {most}");
    let (centres, answer) = (coordinates[..k * dimensions].to_vec(), Answer::default());
    let state = State { input_version, points: points as u64, dimensions, centres, answer };
    let (first, rest) = coordinates.split_at(state.start_of(job, 1));
    for (index, piece) in rest.chunks(PIECE).enumerate() {
        let bytes: Vec<_> = piece.iter().map(|coordinate| coordinate.to_le_bytes()).collect();
        let offset = (index * PIECE * size_of::<f64>()) as u64;
        job.transact(Strict, |tx| tx.write(&job.key("points"), offset, bytes.as_flattened()))?;
    }
    loaded.set(Some(Points::new(dimensions, first.iter().copied())));
    job.log(Level::Info, format_args!("loaded {points} points of {dimensions} dimensions"));
    Ok(state)
}

impl State {
    /// How many coordinates come before a task's part.
    fn start_of(&self, job: &Job, task: u32) -> usize {
        (self.points * u64::from(task) / u64::from(job.workers())) as usize * self.dimensions
    }
}

impl Lloyd<'_> {
    /// After a restart it comes from the input again.
    fn first_part(&self, tx: &Tx, state: &State) -> Result<Points> {
        if let Some(points) = self.loaded.take() {
            return Ok(points);
        }
        let (input, (file, version)) = (self.input, read_input(tx, self.input)?);
        ensure!(
            version == state.input_version,
            code = "conflict",
            "{input:?} has changed meanwhile"
        );
        let coordinates = parse(input, file)?.coordinates.into_iter();
        Ok(Points::new(state.dimensions, coordinates.take(state.start_of(self.job, 1))))
    }

    fn read_part(&self, tx: &Tx, state: &State, task: u32) -> Result<Points> {
        if task == 0 {
            return self.first_part(tx, state);
        }
        let offset = |task: u32| {
            ((state.start_of(self.job, task) - state.start_of(self.job, 1)) * size_of::<f64>())
                as u64
        };
        let (key, end, mut pieces) = (self.job.key("points"), offset(task + 1), Vec::new());
        let most = PIECE * size_of::<f64>();
        for start in (offset(task)..end).step_by(most) {
            let piece = tx.read(&key, start, (end - start).min(most as u64) as u32)?;
            pieces.push(piece.ok_or_else(|| Error::new(format!("{key:?} has been deleted")))?);
        }
        let words = pieces.iter().flat_map(|piece| piece.as_chunks().0);
        Ok(Points::new(state.dimensions, words.map(|&word| f64::from_le_bytes(word))))
    }
}

impl MapReduce for Lloyd<'_> {
    type State = State;
    type Key = usize;
    type Value = Sums;

    fn tasks(&self, State { answer, .. }: &State) -> u32 {
        if answer.converged || answer.rounds == self.max_rounds { 0 } else { self.job.workers() }
    }

    fn map(&mut self, tx: &Tx, state: &State, task: u32) -> Result<Vec<(usize, Sums)>> {
        if !self.parts.contains_key(&task) {
            self.parts.insert(task, self.read_part(tx, state, task)?);
        }
        let clusters = self.parts[&task].assign(&state.centres).into_iter();
        Ok(clusters.map(|it| (it.size, it.inertia, it.sums)).enumerate().collect())
    }

    fn reduce(&self, _: &usize, (size, inertia, mut sums): Sums, later: Sums) -> Sums {
        sums.iter_mut().zip(later.2).for_each(|(sum, more)| *sum += more);
        (size + later.0, inertia + later.1, sums)
    }

    fn conclude(&mut self, _: &Tx, state: &State, sums: BTreeMap<usize, Sums>) -> Result<State> {
        let cluster = |(size, inertia, sums)| Cluster { size, inertia, sums };
        let clusters: Vec<_> = sums.into_values().map(cluster).collect();
        let centres = kmeans_core::recentre(&state.centres, &clusters);
        let answer = Answer {
            inertia: clusters.iter().map(|cluster| cluster.inertia).sum(),
            sizes: clusters.iter().map(|cluster| cluster.size).collect(),
            rounds: state.answer.rounds + 1,
            converged: centres == state.centres,
        };
        self.job.progress(answer.rounds.into(), 0);
        Ok(State { centres, answer, ..*state })
    }
}

#[cfg(test)]
mod tests {
    use atoll_sdk::Result;
    use atoll_sdk::testing::{Space, Value, Workers, json};

    fn cluster(file: &[u8], k: u32, workers: u32) -> Result<Value> {
        let space = Space::new();
        space.run(|tx| tx.set("points", file))?;
        space.run_job("run", Workers::unlucky(workers), json!({"input": "points", "k": k}))
    }

    #[test]
    fn the_clusters_are_found_by_any_number_of_workers_in_a_file_from_windows() {
        let file = "\u{feff}1 0 0\r\n2 0 2\r\n\r\n3 9 0\r\n4 9 2\r\n5 9 4\r\n6 0 1\r\n";
        let wide: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (file, workers) in [(file.as_bytes(), 1), (file.as_bytes(), 8), (&wide, 3)] {
            let answer = cluster(file, 3, workers).unwrap();
            assert_eq!(answer["sizes"], json!([2, 1, 3]));
            assert_eq!(answer["inertia"], 8.5);
        }
    }

    #[test]
    fn a_bad_line_or_too_great_a_k_fails_the_job_with_the_cause() {
        let error = cluster(b"1 0 0\n2 0 x\n", 1, 2).unwrap_err();
        assert!(error.message().contains("line 2: \"x\""), "{error}");
        assert!(cluster(b"1 0 0\n", 2, 2).unwrap_err().message().contains("at most 1"));
    }
}
