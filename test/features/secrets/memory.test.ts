import t from 'tap'
import { memoryStore } from '../../../plugins/tenancy.js'
import { testSecretsContract } from './contract.js'

testSecretsContract(t, async () => {
  const store = memoryStore()
  return () => store
})
