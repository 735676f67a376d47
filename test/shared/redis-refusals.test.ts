import t from 'tap'
import { isRefusal, needsNewConnection } from '../../lib/shared/redis/refusals.js'

const reply = (message, more = {}) => Object.assign(new Error(message), { name: 'ReplyError' }, more)
const classify = (error) => needsNewConnection(error) ? 'reconnect' : isRefusal(error) ? 'refusal' : 'other'
const REDIS_6_SCRIPT = 'ERR Error running script (call to f_beef): @user_script:1: @user_script: 1: '
const ABORTED = 'EXECABORT Transaction discarded because of previous errors.'

t.test('a refusal is recognised however Redis wraps it, and only as the code of a reply', async (t) => {
  const cases = {
    reconnect: [
      reply("READONLY You can't write against a read only replica. script: beef, on @user_script:1."),
      reply(`${REDIS_6_SCRIPT}-READONLY You can't write against a read only replica.`),
      reply("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."),
      reply('MISCONF Errors writing to the AOF file: No space left on device'),
      reply('BUSY Redis is busy running a script.'),
      reply('EXECABORT Transaction discarded because of: NOREPLICAS Not enough good replicas to write.'),
      reply(ABORTED, { previousErrors: [reply('ERR syntax error'), reply('LOADING Redis is loading the dataset')] })
    ],
    refusal: [
      reply(`${REDIS_6_SCRIPT}-OOM command not allowed when used memory > 'maxmemory'.`),
      reply(ABORTED, { previousErrors: [reply("OOM command not allowed when used memory > 'maxmemory'.")] })
    ],
    other: [
      reply('BUSYGROUP Consumer Group name already exists'),
      reply("ERR Unknown subcommand '-READONLY OOM command not allowed'"),
      reply(ABORTED, { previousErrors: [reply('ERR syntax error')] }),
      new Error('READONLY is not a reply here')
    ]
  }
  for (const [kind, errors] of Object.entries(cases)) {
    for (const error of errors) t.equal(classify(error), kind, error.message)
  }
})
