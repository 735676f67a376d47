import t from 'tap'
import { COMMANDS, SCRIPTS } from '../../../lib/features/redis/commands.js'
import { redisServer, testRedis } from '../../helpers/redis.js'

// Keys are named like options, and values like keys, wherever the grammar allows it.
const SAMPLES = `
bitop AND d x y|copy db replace REPLACE|memory USAGE k SAMPLES 1|object ENCODING k|xinfo STREAM k|xinfo CONSUMERS k g|xgroup CREATE k g $
lmpop 2 x y LEFT COUNT 1|zmpop 1 x MIN|sintercard 2 x y LIMIT 1|zintercard 2 x y|zdiff 2 x y WITHSCORES|zinter 2 x y WEIGHTS 1 2|zunion 1 x
zdiffstore d 2 x y|zinterstore d 2 x y AGGREGATE MAX|zunionstore d 1 x WEIGHTS 2|mset x 1 y 2|msetnx x 1 y 2
sort store LIMIT 0 1 BY nosort GET # ALPHA STORE d|sort_ro k DESC|georadius k 0 0 1 km COUNT 1 ANY STORE d|georadius k 0 0 1 km STOREDIST d
georadiusbymember k store 1 km STORE d|georadius_ro k 0 0 1 km ASC|georadiusbymember_ro k m 1 km WITHDIST
xread COUNT 1 STREAMS x block 0 0|xreadgroup GROUP g c NOACK STREAMS x y > >
eval s 2 x y v|eval_ro s 1 x v|evalsha s 1 x v|evalsha_ro s 1 x v|fcall f 1 x v|fcall_ro f 2 x y`
  .trim()
  .split(/[|\n]/)
  .map((line) => line.split(' '))
const KEYLESS = ['ping', 'echo', 'time', 'keys', 'scan', 'publish', 'script']

t.test('each allowed command gets the prefix on just the arguments that the server takes for keys', { skip: redisServer.skip }, async (t) => {
  const client = (await testRedis(t)).client({ protocol: 2 })
  let checked = 0
  for (const [name, confine] of Object.entries({ ...COMMANDS, ...SCRIPTS })) {
    const [info] = await client.command('INFO', name)
    if (info === null || KEYLESS.includes(name)) continue
    const samples = SAMPLES.filter(([command]) => command === name).map((sample) => sample.slice(1))
    const arity = info[1]
    if (samples.length === 0) {
      samples.push(Array.from({ length: Math.abs(arity) - 1 + (arity < 0 ? 2 : 0) }, (_, at) => `v${at}`))
    }
    for (const args of samples) {
      confine(args, 'P:')
      t.strictSame(
        (await client.command('GETKEYS', name, ...args)).sort(),
        args.filter((arg) => arg.startsWith('P:')).sort(),
        `${name} ${args.join(' ')}`
      )
    }
    if (info[2].includes('blocking')) t.match(name, /^xread/)
    checked++
  }
  t.ok(checked > 150)
})
