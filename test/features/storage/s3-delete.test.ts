import { createHash } from 'node:crypto'
import t from 'tap'
import { s3Disk } from '../../../plugins/storage/s3.js'
import { refuse, startS3 } from '../../helpers/s3.js'
import { ORDINARY_NAMES } from './support.js'

const A = 'tenants/1'
const B = 'tenants/11'

const isBatchDelete = (request) => 'delete' in request.query
const isListing = (request) => 'list-type' in request.query
const sendXml = (reply, xml) => reply.type('application/xml').send(xml)
const sendListing = (reply, key) =>
  sendXml(reply, `<ListBucketResult><Contents><Key>${key}</Key></Contents></ListBucketResult>`)

/** A bucket with `keys` in the folder A, and one file in B. */
async function withFiles (t, keys) {
  const s3 = await startS3(t)
  const driver = s3Disk({ client: s3.client, bucket: s3.bucket })
  const write = (folder, key) => driver.write(folder, key, [Buffer.from('x')])
  await Promise.all([write(B, 'f'), ...keys.map((key) => write(A, key))])
  return { s3, driver, write }
}

t.test('a server that accepts only Content-MD5 still gets batches', async (t) => {
  const { s3, driver } = await withFiles(t, ['é', 'b'])
  const requests = []
  s3.intercept = (request, reply) => {
    if (request.method === 'DELETE') requests.push('single')
    if (!isBatchDelete(request)) return
    const isAccepted = !Object.keys(request.headers).some((name) => name.includes('checksum')) &&
      request.headers['content-md5'] === createHash('md5').update(request.body).digest('base64')
    requests.push(isAccepted ? 'accepted' : 'refused')
    if (!isAccepted) return refuse(reply, 400, 'InvalidRequest')
  }
  await driver.deleteFolder(A)
  t.strictSame([requests, await s3.keys()], [['refused', 'accepted'], [`${B}/f`]])
})

t.test('on a server without DeleteObjects, each object is deleted by itself', async (t) => {
  for (const [status, code] of [[501, 'NotImplemented'], [405, 'MethodNotAllowed'], [400, 'InvalidArgument']]) {
    const { s3, driver } = await withFiles(t, ORDINARY_NAMES)
    s3.intercept = (request, reply) => isBatchDelete(request) ? refuse(reply, status, code) : undefined
    await driver.deleteFolder(A)
    t.strictSame(await s3.keys(), [`${B}/f`], code)
  }
})

t.test('if one of the single deletes is refused, the others are done and the deletion fails', async (t) => {
  const { s3, driver } = await withFiles(t, ['a-locked', ...'bcdefghijklmnop'])
  s3.intercept = (request, reply) => {
    if (isBatchDelete(request)) return refuse(reply, 501, 'NotImplemented')
    if (request.method === 'DELETE' && request.url.includes('locked')) return refuse(reply, 403, 'AccessDenied')
  }
  await t.rejects(driver.deleteFolder(A), { message: /refused to delete 1 of 16 .*a-locked: AccessDenied/ })
  t.strictSame(await s3.keys(), [`${A}/a-locked`, `${B}/f`])
})

t.test('a listed key that may lead out of the folder is not deleted, and fails the deletion', async (t) => {
  const { s3, driver } = await withFiles(t, [])
  for (const [key, message] of [[`${B}/f`, /not under/], [`${A}/../11/f`, /Delete it by hand/]]) {
    let deletes = 0
    s3.intercept = (request, reply) => {
      if (request.method === 'DELETE') deletes++
      if (isBatchDelete(request)) return refuse(reply, 501, 'NotImplemented')
      if (isListing(request)) return sendListing(reply, key)
    }
    await t.rejects(driver.deleteFolder(A), { message })
    t.equal(deletes, 0)
  }
})

t.test('a deletion ends with a failure if new objects never stop arriving', async (t) => {
  const { s3, driver } = await withFiles(t, [])
  let listings = 0
  s3.intercept = (request, reply) => isListing(request) ? sendListing(reply, `${A}/${listings++}`) : undefined
  await t.rejects(driver.deleteFolder(A), { message: /still lists 1/ })
})

t.test('a deletion needs no rights outside the folder', async (t) => {
  const { s3, driver } = await withFiles(t, ['f'])
  s3.intercept = (request, reply) => request.params['*'] === A ? refuse(reply, 403, 'AccessDenied') : undefined
  await driver.deleteFolder(A)
  t.strictSame(await s3.keys(), [`${B}/f`])
})

t.test('an unfinished upload is aborted under its own key, if the server lists that key encoded', async (t) => {
  const { s3, driver } = await withFiles(t, [])
  const aborted = []
  s3.intercept = (request, reply) => {
    if ('uploadId' in request.query) {
      aborted.push(request.params['*'])
      return reply.code(204).send()
    }
    if (!('uploads' in request.query)) return
    const upload = request.query['encoding-type'] === 'url'
      ? `<EncodingType>url</EncodingType><Upload><Key>${A}/a+%2B%EF%BF%BF</Key>`
      : `<Upload><Key>${A}/a +\ufffd</Key>`
    return sendXml(reply, `<ListMultipartUploadsResult>${upload}<UploadId>1</UploadId></Upload></ListMultipartUploadsResult>`)
  }
  await driver.deleteFolder(A)
  t.strictSame(aborted, [`${A}/a +\uffff`])
})

t.test('a write that a concurrent delete makes the server deny is tried again', async (t) => {
  const { s3, write } = await withFiles(t, [])
  let denials = 2
  s3.intercept = (request, reply) =>
    request.method === 'PUT' && denials-- > 0 ? refuse(reply, 403, 'AccessDenied') : undefined
  await write(A, 'f')
  t.strictSame(await s3.keys(), [`${A}/f`, `${B}/f`])
})
