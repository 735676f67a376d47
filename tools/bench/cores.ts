import { spawnSync } from 'node:child_process'
import { cpus } from 'node:os'

type Command = readonly [program: string, ...args: string[]]

/** A container may be allowed any of the machine's cores, so each is tried. */
function twoCores (): string[] {
  const usable: string[] = []
  for (let core = 0; core < cpus().length && usable.length < 2; core++) {
    if (spawnSync('taskset', ['-c', String(core), 'true']).status === 0) usable.push(String(core))
  }
  return usable
}

const [serverCore, loadCore] = twoCores()

export const canPin: boolean = loadCore !== undefined

/** All servers share one core, and all load comes from another. */
export function pinned (role: 'server' | 'load', command: Command): Command {
  if (serverCore === undefined || loadCore === undefined) return command
  return ['taskset', '-c', role === 'server' ? serverCore : loadCore, ...command]
}
