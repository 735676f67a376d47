import t from 'tap'
import { testPostgres } from '../../helpers/postgres.js'
import { testUsageContract } from './contract.js'

const { newDatabase } = await testPostgres(t)

testUsageContract(t, async () => ({ url: await newDatabase() }))
