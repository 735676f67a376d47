import t from 'tap'
import { testUsageContract } from './contract.js'

testUsageContract(t, async () => ({}), { isShared: false })
