// Moves tenants under load, and interrupts the process that moves them. None of this excuses a failed request.
import { setTimeout as sleep } from 'node:timers/promises'
import { auditTables } from '../checks/audit.js'
import { checkMovesAreSettled } from '../checks/leftovers.js'
import { CLIENTS } from '../limits.js'
import { writeStep } from '../load/mix.js'
import type { Tenant } from '../load/tenant.js'
import { Visit } from '../load/visit.js'
import { MODES, SERVERS, type Moment, type MoveStep, type Place } from '../protocol.js'
import type { AppProcess } from '../rig/app-process.js'
import { getPostgres } from '../rig/rig.js'
import { waitFor } from '../wait.js'
import { prove, shuffledNodes, type Fault, type Landing, type Stage } from './fault.js'

/** The first round is all that a short run has. It makes one move for each fault, and under a lighter load. */
const MOVES_PER_LATER_ROUND = 4
const CLIENTS_IN_FIRST_ROUND = 4
const WAIT_MS = 30_000
/** The second outlasts the 10 seconds after which Postgres ends the session that holds the pause. */
const FREEZES_MS = [1500, 12_000]

/** The steps at which most can go wrong come first, for the short runs. */
const STEPS: readonly MoveStep[] =
  ['switching', 'copying', 'cleaning', 'pausing', 'creating', 'catching-up', 'verifying', 'checking']

const HAS_PAUSE_LOCK = `exists (
  select from pg_locks where pid = a.pid and locktype = 'advisory' and objsubid = 2 and mode = 'ExclusiveLock')`

interface Move {
  readonly tenant: Tenant
  readonly to: Place
  /** The two modes, and whether the server changes. */
  readonly kind: string
}

/** Acts on the mover, which has stopped itself. Resolves to the evidence once the mover has died or runs again. */
type Interruption = (mover: AppProcess) => Promise<string>

/** Chooses among the kinds of move that have been made least often, and sends half of the load to the tenant. */
function beginMove ({ fleet, load, moveCounts, random }: Stage): Move {
  const moves = fleet.filter(({ moves }) => moves).flatMap((tenant) => MODES.flatMap((isolation) =>
    SERVERS.flatMap((server) => {
      const isWithin = server === tenant.location.server
      const kind = `${tenant.mode} to ${isolation} ${isWithin ? 'within a server' : 'across servers'}`
      return isWithin && isolation === tenant.mode ? [] : { tenant, to: { isolation, server }, kind }
    })))
  const count = ({ kind }: Move): number => moveCounts.get(kind) ?? 0
  const least = Math.min(...moves.map(count))
  const move = random.pick(moves.filter((each) => count(each) === least))
  moveCounts.add(move.kind)
  load.busyTenant = move.tenant
  return move
}

/** Both processes write for the tenant. Its placement must then hold those rows, and all that were acknowledged. */
async function checkIsWhole ({ rig, tally }: Stage, { tenant, to }: Move): Promise<'source' | 'target'> {
  await Promise.all(rig.nodes.map(async ({ app }) =>
    await new Visit(tally, app, tenant).perform([writeStep(tenant, 'notes')])))
  const location = tenant.location = await rig.nodes[0].app.call('locate', tenant.id)
  tenant.mode = location.isolation
  await auditTables(rig, tally, tenant)
  return location.isolation === to.isolation && location.server === to.server ? 'target' : 'source'
}

/** Runs the move in a process that serves requests. Half of the sources are kept, for later moves to return to. */
async function finishMove (stage: Stage, move: Move, source = move.tenant.location): Promise<string> {
  const { tenant, to } = move
  const [{ app }] = shuffledNodes(stage)
  const { status, pauseMs, stepsMs } = await app.call('move', tenant.id, to)
  if (status === 'moved') Object.assign(stage.moveStepsMs, stepsMs)
  prove(await checkIsWhole(stage, move) === 'target', `tenant ${tenant.id} is not at the target of its move`)
  await checkMovesAreSettled(stage.rig, stage.tally, [source, tenant.location])
  if (stage.random.percent(50)) await app.call('dropSource', tenant.id)
  return status === 'moved' ? `moved it with a pause of ${pauseMs} ms` : 'only cleaned up'
}

/** Counts the process's connections, on both servers, for which the condition is true. */
async function countBackends ({ rig }: Stage, { name }: AppProcess, condition: string = 'true'): Promise<number> {
  // The condition is not in WHERE, where Postgres could run it for other connections too.
  const select = `select ${condition} as "isTrue" from pg_stat_activity a where application_name like $1`
  const rows = await Promise.all(SERVERS.map(async (server) =>
    await getPostgres(rig, server).query<{ isTrue: boolean }>(select, [`${name} %`])))
  return rows.flat().filter(({ isTrue }) => isTrue).length
}

/** The mover is a process of its own, which gets no load, so its end is no reason for any request to fail. */
async function interruptMove (stage: Stage, at: Moment, interrupt: Interruption): Promise<string> {
  const mover = await stage.rig.startCommand(stage.rig.release)
  const move = beginMove(stage)
  const source = move.tenant.location
  let outcome: string | undefined
  const moving = mover.call('move', move.tenant.id, move.to, at)
    .then(() => 'succeeded', (error: Error) => error.message)
    .then((text) => { outcome = text })
  await waitFor(() => mover.progress.has('held') || outcome !== undefined, WAIT_MS, 2)
  prove(mover.progress.has('held'), `the move of ${move.kind} did not reach ${at.step}: ${outcome}`)
  const evidence = await interrupt(mover)
  await moving
  const where = await checkIsWhole(stage, move)
  prove(outcome !== 'succeeded' || where === 'target', 'the move reported success, and left the tenant at its source')
  const rerun = await finishMove(stage, move, source)
  await mover.close()
  const moment = at.afterMs === 0 ? `at the start of ${at.step}` : `up to ${at.afterMs} ms into ${at.step}`
  return `${move.kind}, ${evidence} ${moment}, whole at its ${where}, and a rerun ${rerun}`
}

/** A random moment, within the time that the step took in the latest move. */
function chooseMomentInside ({ random, moveStepsMs }: Stage, step: MoveStep): Moment {
  return { step, afterMs: 1 + random.below(moveStepsMs[step] ?? 100) }
}

/** Counts through the start of each step, and then through a moment inside each. */
function chooseMoment (stage: Stage, index: number): Moment {
  const step = STEPS[index % STEPS.length] as MoveStep
  return Math.floor(index / STEPS.length) % 2 === 0 ? { step, afterMs: 0 } : chooseMomentInside(stage, step)
}

/** Makes a round's moves. Their `index` counts on from round to round. */
async function runMoves (
  { fleet, load }: Stage,
  round: number,
  perRound: number,
  moveOnce: (index: number) => Promise<string>
): Promise<Landing> {
  const indexes = round === 0 ? [0] : Array.from({ length: perRound }, (_, at) => 1 + (round - 1) * perRound + at)
  const evidence: string[] = []
  if (round === 0) load.clients = CLIENTS_IN_FIRST_ROUND
  for (const index of indexes) evidence.push(await moveOnce(index))
  load.clients = CLIENTS
  load.busyTenant = undefined
  return { evidence: evidence.join('; '), touched: fleet.filter(({ moves }) => moves), mayFail: () => false }
}

export const move: Fault = async (stage, round) => await runMoves(stage, round, MOVES_PER_LATER_ROUND, async () => {
  const next = beginMove(stage)
  return `${next.kind}, ${await finishMove(stage, next)}`
})

export const killInMove: Fault = async (stage, round) =>
  await runMoves(stage, round, MOVES_PER_LATER_ROUND, async (index) =>
    await interruptMove(stage, chooseMoment(stage, index), async (mover) => {
      await mover.kill()
      // Postgres finishes a statement that it has received, and that may be the switch.
      const haveEnded = async (): Promise<boolean> => await countBackends(stage, mover) === 0
      prove(await waitFor(haveEnded, WAIT_MS), 'the connections of the dead mover stayed open')
      return 'killed'
    }))

export const killMoverBackends: Fault = async (stage, round) =>
  await runMoves(stage, round, MOVES_PER_LATER_ROUND, async (index) =>
    await interruptMove(stage, chooseMoment(stage, index), async (mover) => {
      const count = await countBackends(stage, mover, 'pg_terminate_backend(pid)')
      prove(count > 0, 'the mover had no backend to kill')
      mover.resume()
      return `${count} backends killed`
    }))

/** Two rounds with the source's fence closed, and then two in which the last changes are being applied. */
export const freezeMover: Fault = async (stage, round) => await runMoves(stage, round, 1, async () => {
  const ms = FREEZES_MS[round % FREEZES_MS.length] as number
  const at: Moment = round % 4 < 2 ? { step: 'switching', afterMs: 0 } : chooseMomentInside(stage, 'pausing')
  return await interruptMove(stage, at, async (mover) => {
    const isPaused = async (): Promise<boolean> => await countBackends(stage, mover, HAS_PAUSE_LOCK) > 0
    const wasPaused = await isPaused()
    prove(wasPaused || at.step === 'pausing', 'the tenant was not paused')
    await sleep(ms)
    const pause = await isPaused() ? 'holding the pause' : wasPaused ? 'until it lost the pause' : 'with no pause yet'
    mover.resume()
    return `frozen for ${ms} ms, ${pause},`
  })
})
